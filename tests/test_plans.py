"""Plans are made once, bounded in memory, and safe among threads. Types reach users' editors."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import gpujl
from gpujl import _plans, backends

X = np.ones((2, 64), np.float32)


@pytest.fixture
def made(monkeypatch):
    """The seed of each plan that is made."""
    seeds, plan = [], backends.plan
    monkeypatch.setattr(
        backends, "plan", lambda b, m, *rest: seeds.append(m.seed) or plan(b, m, *rest)
    )
    _plans.clear()
    return seeds


def test_a_plan_serves_any_batch_and_equal_projections(made):
    for x in X, X[:1], X[0], np.ones((3, 700, 64), "f"), np.asfortranarray(X):
        gpujl.FJLT(64, 8, seed=1)(x)
    assert made == [1]


def test_spare_plans_are_bounded_and_those_in_use_stay(made, monkeypatch):
    monkeypatch.setattr(_plans, "MOST_PLANS", 16)
    held = gpujl.FJLT(64, 8, seed=1)
    held(X)
    for seed in range(100, 300):
        gpujl.project(X, 8, seed=seed)
        gpujl.project(X, 8, seed=2)
    held(X)
    assert made.count(1) == 1 and made.count(2) <= 2 and len(_plans._plans) <= 17


def test_spare_tables_are_bounded_in_bytes(made, monkeypatch):
    monkeypatch.setattr(_plans, "MOST_BYTES", 10 * 64 * 64 * 4)
    for seed in range(100):
        gpujl.project(X, 64, method="gaussian", seed=seed)
    assert 5 < len(_plans._plans) <= 11


def test_threads_that_make_and_drop_plans(made, monkeypatch):
    monkeypatch.setattr(_plans, "MOST_PLANS", 4)
    seeds = list(range(20)) * 20
    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(lambda seed: gpujl.project(X, 8, seed=seed), seeds))
    assert all(np.array_equal(y, results[seed]) for seed, y in zip(seeds, results, strict=True))


def test_types(tmp_path):
    (tmp_path / "use.py").write_text("""
import numpy as np, gpujl
from gpujl.backends import reference
from gpujl.backends.protocol import GpuBackend
class Tensor:
    def requires_grad_(self, mode: bool = True) -> "Tensor": return self
reveal_type(gpujl.FJLT(4, 2)(np.ones(4)))
reveal_type(gpujl.fwht(Tensor()))
lacking: GpuBackend = reference
""")
    root = Path(gpujl.__file__).parents[1]
    command = [sys.executable, "-m", "mypy", tmp_path / "use.py"]
    printed = subprocess.run(command, cwd=root, capture_output=True, text=True).stdout
    assert ':7: note: Revealed type is "numpy.ndarray[' in printed, printed
    assert ':8: note: Revealed type is "use.Tensor"' in printed
    assert ":9: error: Incompatible types" in printed and "Found 1 error" in printed
