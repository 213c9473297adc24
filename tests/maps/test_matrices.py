"""The matrix that a seed defines. These values are frozen: users have stored their results."""

import numpy as np
import pytest
import specification as spec
from helpers import DENSE, FAST, assert_close
from hypothesis import given
from hypothesis import strategies as st

import gpujl
from gpujl import _random


def test_the_generator_is_splitmix64():
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert [spec.word(1234567, i) for i in range(3)] == published
    assert _random.word(1234567, np.arange(3)).tolist() == published


GOLDEN = {
    "fjlt": [-2.65165042945, 6.62912607362, -18.2079996156, -1760.87266185],
    "srht": [27.875, -6.875, 1.875, -5240],
    "rotation": [23.403742599, 10.6219495701, 3.65271635246, -3046.14293348],
    "sparse": [-39.5, -19, 26, -5108],
    "gaussian": [7.26350985824, 16.9549864517, -7.69590849535, -2474.29121656],
    "rademacher": [11.125, 1.875, 22.375, 3402.75],
    "achlioptas": [-19.4855715851, 12.3408620039, -23.1661795512, 2902.26763443],
    "orthogonal": [7.12085647098, 16.5673072421, -7.44457428438, -2092.94324395],
}


@pytest.mark.parametrize("kind", FAST + DENSE)
def test_golden_outputs(kind):
    p, x = kind(1000, 64, seed=2**63 + 12345), np.arange(1000.0) % 17 - 8
    for y in p(x), spec.matrix(p) @ x:
        np.testing.assert_allclose([*y[:3], y @ np.arange(64)], GOLDEN[p.method], rtol=1e-10)


def test_golden_signs():
    flipped = gpujl.flip_signs(np.ones(70), 0)
    assert (
        "".join("-+"[int(s > 0)] for s in flipped)
        == "-+++-++-+-----+-++------+++---++++----+--+-+---++-+++++---+++-++++-+-+"
    )
    assert np.array_equal(flipped, spec.diagonal(0, 70))


def test_default_nnz_is_frozen():
    shapes = [(768, 256), (768, 64), (768, 700), (4096, 512), (100, 1), (10**8, 4096), (300, 100)]
    assert [gpujl.FJLT(*shape).nnz for shape in shapes] == [2, 8, 1, 2, 128, 2, 5]
    widths = [1, 4, 5, 16, 17, 256, 257, 4096]
    assert [gpujl.SparseJL(10, k).nnz for k in widths] == [1, 1, 2, 2, 3, 8, 9, 32]


@given(st.sampled_from(FAST + DENSE), st.integers(1, 200), st.integers(0, 2**64 - 1), st.data())
def test_matrix_and_adjoint_follow_the_specification(kind, d, seed, data):
    p = kind(d, data.draw(st.integers(1, min(d, 40))), seed=seed)
    np.testing.assert_allclose(p.matrix(), spec.matrix(p), atol=1e-10)
    rng = np.random.default_rng(seed)
    x, y = rng.standard_normal(d), rng.standard_normal(p.out_dim)
    assert p(x) @ y == pytest.approx(x @ p.adjoint(y), abs=1e-10)


@pytest.mark.parametrize("bits", range(12))
def test_sampled_columns_are_distinct(bits):
    assert sorted(_random.permute(bits, np.arange(2**bits), bits)) == list(range(2**bits))


def test_structure():
    srht = gpujl.SRHT(64, 16).matrix()
    assert set(srht.flat) == {-0.25, 0.25} and np.array_equal(srht @ srht.T, 4 * np.eye(16))
    for block in np.split(gpujl.SparseJL(50, 10, nnz=4).matrix(), [2, 5, 7]):
        assert np.array_equal(np.abs(block).sum(axis=0), np.full(50, 0.5))
    for d in 300, 2000:
        rows = gpujl.Orthogonal(d, 300).matrix()
        np.testing.assert_allclose(rows @ rows.T, np.eye(300) * d / 300, atol=1e-10)


@pytest.mark.parametrize("kind", FAST + DENSE)
def test_every_bit_of_the_seed_counts(kind):
    seeds = [0, *(1 << bit for bit in range(64))]
    assert len({kind(64, 8, seed=seed).matrix().tobytes() for seed in seeds}) == 65


def test_wide_rows_follow_the_specification(rng):
    p, x = gpujl.FJLT(2**20 + 77, 4, nnz=2), rng.standard_normal(2**20 + 77)
    assert_close(p(x), spec.matrix(p) @ x)
