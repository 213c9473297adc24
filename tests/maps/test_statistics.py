"""Statistics over seeds 0, 1, 2... Each check fails by chance with probability ALPHA."""

from functools import cache

import numpy as np
import pytest
from helpers import DENSE, FAST
from scipy import stats

import gpujl
from gpujl._random import Stream, permute, signs, word

ALPHA = 1e-6
Z = stats.norm.isf(ALPHA / 2)


@cache
def sampled_columns(count, bits, *seeds):
    keys = word(word(seeds, 0), int(Stream.SAMPLE_COLUMNS))[:, None]
    return permute(keys, np.arange(count), bits).astype(np.int16)


def errors_over_seeds(p, where, seeds):
    """|Ax|^2 - 1 for equal entries at ``where``, for many seeds at once."""
    key = lambda stream: word(word(seeds, 0), int(stream))[:, None]  # noqa: E731
    k, nnz, rows = p.out_dim, p.nnz, np.arange(len(seeds))[:, None]
    y = np.zeros((len(seeds), k))
    if p.method == "sparse":
        for s in range(nnz):
            bits, first = word(word(key(Stream.SPARSE), s), where), s * k // nnz
            place = first + ((bits >> 32) * ((s + 1) * k // nnz - first) >> 32)
            np.add.at(y, (rows, place.astype(int)), (1 - 2.0 * (bits & 1)) / nnz**0.5)
    else:
        t, p_bits = np.arange(k * nnz), (p.in_dim - 1).bit_length()
        h = 1.0 - 2 * (np.bitwise_count(where[:, None] & np.arange(2**p_bits)) & 1)
        mixed = signs(key(Stream.SIGNS), where) @ h
        points = mixed[rows, sampled_columns(k * nnz, p_bits, *seeds)]
        y = (points * signs(key(Stream.SAMPLE_SIGNS), t)).reshape(-1, nnz, k).sum(1) / (
            k * nnz
        ) ** 0.5
    return np.sum(y**2, axis=1) / len(where) - 1


@pytest.mark.parametrize(
    "p",
    [
        gpujl.FJLT(4096, 256),
        gpujl.FJLT(1024, 64),
        gpujl.SparseJL(4096, 256),
        gpujl.SparseJL(4096, 1024),
    ],
    ids=repr,
)
@pytest.mark.parametrize("entries, step", [(2, 1), (4, 1), (4, 256), (8, 32), (16, 64)])
def test_hard_inputs_are_as_safe_as_with_a_gaussian(p, entries, step):
    """The 99.9th percentile of 20,000 draws is within 1.15 times a Gaussian matrix's.

    A Gaussian matrix would fail with probability below ALPHA, and one with 1.05 times its error
    with probability below 0.001.
    """
    draws, where, k = 20_000, np.arange(entries) * step, p.out_dim
    errors = np.concatenate(
        [errors_over_seeds(p, where, s) for s in np.split(np.arange(draws), 400)]
    )
    x = np.isin(np.arange(p.in_dim), where) / entries**0.5
    for seed in range(3):
        assert np.sum(type(p)(p.in_dim, k, seed=seed)(x) ** 2) - 1 == pytest.approx(errors[seed])
    gaussian = np.quantile(
        np.abs(stats.chi2.ppf((np.arange(10**5) + 0.5) / 10**5, k) / k - 1), 0.999
    )
    assert np.quantile(np.abs(errors), 0.999) <= 1.15 * gaussian


@pytest.mark.parametrize("kind", FAST + DENSE)
def test_squared_norms_are_unbiased_and_seeds_independent(kind, rng):
    x, draws = rng.standard_normal(48) + 1, 2000
    y = np.array([kind(48, 12, seed=seed)(x) for seed in range(draws)])
    squares = np.sum(y**2, axis=1) / (x @ x)
    assert abs(squares.mean() - 1) < Z * squares.std() / draws**0.5
    for series in squares, y[:, 0], y[:, -1]:
        assert abs(np.corrcoef(series[:-1], series[1:])[0, 1]) < Z / draws**0.5


@pytest.mark.parametrize("bits", [1, 2, 3, 5])
def test_sampled_pairs_of_columns_are_uniform(bits):
    n, keys = 2**bits, word(1, np.arange(50_000))[:, None]
    first, second = permute(keys, np.array([0, 1]), bits).T
    counts = np.bincount(first * n + second, minlength=n * n).reshape(n, n)
    assert stats.chisquare(counts[~np.eye(n, dtype=bool)]).pvalue > ALPHA


def test_dense_entries_have_their_distributions():
    assert stats.kstest(gpujl.Gaussian(2000, 100).matrix().ravel() * 10, "norm").pvalue > ALPHA
    for kind, shares in (gpujl.Rademacher, [3, 3]), (gpujl.Achlioptas, [1, 4, 1]):
        counts = np.unique(kind(2000, 100).matrix(), return_counts=True)[1]
        assert stats.chisquare(counts, np.array(shares) * 200_000 / 6).pvalue > ALPHA
