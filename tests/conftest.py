import os
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

import gpujl
from gpujl import backends
from gpujl.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
DATA = Path(__file__).parents[2] / "shared" / "data"


def pytest_configure(config):
    # Numba chooses between its simulator and a real device when it is imported.
    os.environ["NUMBA_ENABLE_CUDASIM"] = "0" if config.option.markexpr == "gpu" else "1"


def pytest_collection_modifyitems(config, items):
    if not backends.driver_version() and config.option.markexpr != "gpu":
        items[:] = [item for item in items if not item.get_closest_marker("gpu")]


@pytest.fixture(autouse=True)
def _default_threads():
    yield
    gpujl.set_num_threads(None)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def data():
    if not DATA.is_dir():
        pytest.skip("the real data is not part of the project: no ../shared/data")
    return DATA


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command in a scratch folder. ``fails`` expects one line on stderr, and no files."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        status, printed = main([str(word) for word in words]), capsys.readouterr()
        assert status == 0, printed.err
        return printed.out

    def fails(*words):
        before = set(tmp_path.rglob("*"))
        status, printed = main([str(word) for word in words]), capsys.readouterr()
        assert status != 0 and printed.err.count("\n") == 1, printed
        assert set(tmp_path.rglob("*")) == before
        return printed.err

    run.fails = fails
    return run


@pytest.fixture
def gpu():
    """The state of an emulated A100, in CuPy's place."""
    from emulator import cupy

    with cupy.installed("sm_80") as state:
        yield state


class Side:
    """A back end, and the place where the data lies. ``most`` bounds the elements in a test."""

    def __init__(self, backend, on_device, most):
        self.backend, self.on_device, self.most = backend, on_device, most

    def put(self, x):
        return backends.get(self.backend).upload(x.copy()) if self.on_device else x.copy()

    def get(self, y):
        return backends.get(self.backend).download(y) if self.on_device else y

    def run(self, call, x, **options):
        x = self.put(x)
        y = call(x, backend=self.backend, **options)
        assert type(y) is type(x)
        return self.get(y)

    def need(self, elements=0, dtype=np.float32):
        if elements > self.most:
            pytest.skip("too large for an emulator")
        if self.backend == "numba" and self.on_device and np.dtype(dtype).name == "bfloat16":
            pytest.skip("Numba's device arrays have no bfloat16")


def _sides():
    yield from ("reference", "cpu")
    for backend in "cupy", "numba":
        for place in "device", "host":
            yield f"{backend}-{place}-emulated"
            yield pytest.param(f"{backend}-{place}-real", marks=pytest.mark.gpu)


@pytest.fixture(params=list(_sides()))
def side(request):
    from emulator import cupy, simulator

    backend, *how = request.param.split("-")
    context, most = nullcontext(), 2**27
    simulated = os.environ["NUMBA_ENABLE_CUDASIM"] == "1"
    if "emulated" in how:
        context = (cupy if backend == "cupy" else simulator).installed()
        # Host data meets the same kernels as device data.
        most = {"cupy": (2**19, 2**14), "numba": (1500, 400)}[backend]["host" in how]
    elif "real" in how and backend == "numba" and simulated:
        pytest.skip("Numba runs either its simulator or a device: use pytest -m gpu")
    elif "real" in how and (problem := backends.problem(backend)):
        pytest.skip(problem)
    with context:
        yield Side(backend, "device" in how, most)
