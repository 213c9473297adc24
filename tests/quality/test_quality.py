import json
import math
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.spatial.distance import pdist, squareform

import gpujl
from gpujl.formats import base
from gpujl.quality import neighbors


def test_known_dimensions():
    assert (gpujl.min_dim(1000, 0.1), gpujl.min_dim(10**6, 0.1)) == (6460, 12184)
    assert gpujl.min_dim(10**6, 0.1, method="orthogonal", in_dim=4096) == 3106
    assert {
        gpujl.min_dim(1000, 0.1, method=m) for m in ("fjlt", "srht", "sparse", "orthogonal")
    } == {6460}
    for method in "rademacher", "achlioptas":
        formula = 2 * math.log(1000 * 999 / 0.01) / (0.1**2 / 2 - 0.1**3 / 3)
        assert gpujl.min_dim(1000, 0.1, method=method) == math.ceil(formula)


@pytest.mark.parametrize("method", ["gaussian", "orthogonal", "achlioptas"])
@pytest.mark.parametrize("n, eps", [(2, 0.5), (100, 0.2), (10**9, 0.9)])
def test_min_eps_is_the_inverse(method, n, eps):
    k = gpujl.min_dim(n, eps, method=method, in_dim=5000)
    assert (
        gpujl.min_eps(n, k, method=method, in_dim=5000)
        <= eps
        < gpujl.min_eps(n, k - 1, method=method, in_dim=5000)
    )


@pytest.mark.parametrize("method", ["gaussian", "orthogonal", "fjlt", "sparse"])
def test_one_vector_fails_no_more_often_than_promised(method, rng):
    k, x = gpujl.min_dim(2, 0.4, delta=0.1, method=method, in_dim=64), rng.standard_normal(64)
    errors = [
        np.sum(gpujl.project(x, k, method=method, seed=s) ** 2) / (x @ x) - 1 for s in range(1000)
    ]
    assert np.sum(np.abs(errors) > 0.4) <= stats.binom.isf(1e-6, 1000, 0.1)


def test_too_many_dimensions_say_what_is_achievable():
    with pytest.raises(
        ValueError, match=r"need 6460 .* only 768\. At 768 the bound gives eps=0\.3.*orthogonal"
    ):
        gpujl.min_dim(1000, 0.1, in_dim=768)
    assert gpujl.min_eps(1000, 8) == math.inf
    for bad in (1, 0.1), (10, 0), (10, 1), (10, math.nan):
        with pytest.raises(ValueError, match="must"):
            gpujl.min_dim(*bad)


@pytest.mark.parametrize("given", [np.asarray, sparse.csr_matrix])
def test_audit_agrees_with_brute_force(rng, monkeypatch, given):
    monkeypatch.setattr(neighbors, "_BLOCK", 2000)
    x = rng.standard_normal((120, 30))
    y = gpujl.project(x, 12)
    report = gpujl.audit(given(x), y, neighbors=5)
    errors = pdist(y, "sqeuclidean") / pdist(x, "sqeuclidean") - 1
    for got, wanted in (
        (report.distance_error, errors),
        (report.cosine_error, pdist(y, "cosine") - pdist(x, "cosine")),
    ):
        assert astuple(got) == pytest.approx(np.quantile(np.abs(wanted), [0.5, 0.9, 0.99, 1]))
    before, after = (np.argsort(squareform(pdist(v)))[:, 1:6] for v in (x, y))
    assert report.recall == pytest.approx(
        np.mean([np.isin(a, b) for a, b in zip(after, before, strict=True)])
    )
    assert report.all_pairs and report.pairs == 7140


def test_theory_predicts_a_gaussian_matrix(rng):
    x = rng.standard_normal((1500, 2000), np.float32)
    report = gpujl.audit(x, gpujl.project(x, 100, method="gaussian"), pairs=20_000)
    assert not report.all_pairs and report.pairs == 20_000
    assert astuple(report.distance_error)[:3] == pytest.approx(
        astuple(report.predicted_error)[:3], rel=0.1
    )
    assert astuple(report.cosine_error)[:3] == pytest.approx(
        astuple(report.predicted_cosine_error)[:3], rel=0.1
    )


def test_duplicates_zeros_offsets_and_nan(rng):
    x = rng.standard_normal((60, 16))
    x[:20], x[20:23], x[59] = x[0], 0, np.nan
    for offset in 0, 1e9:
        report = gpujl.audit(x + offset, gpujl.fwht(x + offset))  # A rotation loses nothing.
        assert (report.duplicate_pairs, report.skipped_rows, report.recall) == (190 + 3, 1, 1)
        assert report.distance_error.worst < 1e-5 and report.cosine_error.worst < 1e-9
    assert "nan" in str(gpujl.audit(np.zeros((3, 4)), np.zeros((3, 2))))
    with pytest.raises(ValueError, match="60 rows, but y has 59"):
        gpujl.audit(x, x[1:])
    with pytest.raises(ValueError, match="at least 2"):
        gpujl.audit(x[:1], x[:1])


@pytest.fixture
def clustered(cli, rng):
    x = rng.standard_normal((300, 6)) @ rng.standard_normal((6, 200))
    np.save("x.npy", x)
    return x


def test_audit_command(cli, clustered, monkeypatch):
    monkeypatch.setattr(base, "CHUNK_BYTES", 20_000)
    np.save("y.npy", y := gpujl.project(clustered, 32))
    report = json.loads(cli("audit", "x.npy", "y.npy", "--json", "--plot", "a.png"))
    assert report == gpujl.audit(clustered, y).to_dict() | {"rows_in_file": 300}
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    np.save("same.npy", -clustered)
    assert "nearest: 100.0% (40 queries)" in cli("audit", "x.npy", "same.npy", "--rows", 40)
    np.save("short.npy", y[1:])
    assert "300 rows, but short.npy has 299" in cli.fails("audit", "x.npy", "short.npy")
    assert "image format" in cli.fails("audit", "x.npy", "y.npy", "--plot", "a.txt")


def test_plan_command(cli, clustered):
    assert "smallest" not in cli("plan", "x.npy", "--plot", "p.png") and Path("p.png").exists()
    k = int(cli("plan", "x.npy", "--recall", 0.9).split()[-1])
    recall = lambda k: gpujl.audit(clustered, gpujl.project(clustered, k)).recall  # noqa: E731
    assert recall(k) >= 0.9 > recall(k - 8)
    assert "no dimension up to 200" in cli("plan", "x.npy", "--eps", 0.001)
    assert "--eps must lie" in cli.fails("plan", "x.npy", "--eps", 10)


@pytest.mark.parametrize("dtype", ["f", "e", "i8"])
def test_the_compiled_distances_agree_with_numpys(monkeypatch, rng, dtype):
    from gpujl.quality import pairs

    x = np.asfortranarray(rng.standard_normal((50, 333)) * 9 + 100).astype(dtype)
    chosen = pairs.sample_pairs(50, 500, rng)
    expected = pairs.pair_products(x, *chosen)
    monkeypatch.setattr(pairs, "_COMPILED", 0)
    monkeypatch.setattr(pairs, "_BLOCK", 100)
    np.testing.assert_allclose(pairs.pair_products(x, *chosen), expected, rtol=1e-13)
