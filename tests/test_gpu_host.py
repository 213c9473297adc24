"""The host side of the GPU back ends, on emulated devices: streams, devices, memory and limits."""

import ast
import inspect
import json
import pickle
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import specification as spec
from emulator import cupy, simulator
from emulator.counting import count
from emulator.nvrtc import DeviceCsr
from helpers import assert_close, python
from scipy import sparse

import gpujl
from gpujl import backends
from gpujl.backends import blocks
from gpujl.backends.cupy import driver, staging

CALLS = [gpujl.fwht, gpujl.FJLT(64, 8), gpujl.SparseJL(64, 8), gpujl.Gaussian(64, 8)]
X = np.random.default_rng(0).standard_normal((9, 64), np.float32)


def expected(call, x=X):
    return call(x.astype(float), backend="reference")


class Stranger:
    """An array of some other library."""

    def __init__(self, array, stream, read_only=False):
        self.array = array
        self.__cuda_array_interface__ = array.__cuda_array_interface__ | {
            "stream": stream.ptr or 1,
            "data": (array.data.ptr, read_only),
        }


@pytest.mark.parametrize("call", CALLS)
def test_work_goes_to_the_callers_device_and_stream_and_is_not_waited_for(call):
    with cupy.installed("sm_80", "sm_75") as state:
        call(cupy.asarray(X)).get()
        with cupy.Device(1):
            side = cupy.Stream().use()
            x = cupy.asarray(X)
        state.launches.clear()
        y = call(x)
        assert {(launch.device, launch.stream) for launch in state.launches} <= {(1, side)}
        assert y.device.id == 1 and side not in state.waited_for and side.done == 0
        assert cupy.cuda.runtime.getDevice() == 0
        with pytest.raises(ValueError, match="x is on cuda:1, but out is on cuda:0"):
            call(x, out=cupy.empty(y.shape, y.dtype))
        with cupy.Device(1):
            assert cupy.get_current_stream() is side
            assert_close(y.get(), expected(call))


@pytest.mark.parametrize("call", CALLS)
def test_strangers_are_used_in_place_on_their_own_stream(gpu, call):
    with cupy.Stream() as theirs:
        x = Stranger(cupy.asarray(X)[::-1], theirs)
    y = call(x)
    assert type(y) is cupy.ndarray and {launch.stream for launch in gpu.launches} <= {theirs}
    assert_close(y.get(), expected(call)[::-1])
    assert theirs not in gpu.waited_for
    with pytest.raises(ValueError, match="read-only"):
        call(x, out=Stranger(y, theirs, read_only=True))
    with pytest.raises(TypeError, match="device array, not ndarray"):
        call(x, out=np.empty(y.shape, y.dtype))


def test_one_launch_and_no_allocation(gpu):
    x, y = cupy.asarray(X), cupy.empty((9, 8), np.float32)
    for call, out in (gpujl.fwht, x), (CALLS[1], y), (CALLS[2], y):
        call(x, out=out)
        gpu.launches.clear()
        gpu.waited_for.clear()
        with cupy.using_allocator(lambda size: pytest.fail("an allocation")):
            call(x, out=out)
        assert len(gpu.launches) == 1 and not gpu.waited_for  # So a graph can capture it.
    gpujl.fwht(cupy.empty((3, 0, 64), np.float32))
    assert len(gpu.launches) == 1


def test_a_table_outlives_its_projection_while_kernels_need_it(gpu):
    with cupy.Stream():
        x = cupy.asarray(X)
        results = [gpujl.project(x, 8, seed=seed) for seed in range(100, 110)]
        for seed, y in enumerate(results, 100):
            assert_close(y.get(), expected(gpujl.FJLT(64, 8, seed=seed)))


@pytest.mark.parametrize("call", CALLS)
def test_device_sparse_matrices(gpu, call):
    host = sparse.csr_array(X * (X > 0))
    x = DeviceCsr(*map(cupy.asarray, (host.data, host.indices, host.indptr)), host.shape)
    y = call(x)
    assert cupy.Stream.null not in gpu.waited_for
    for result in y, call(x, backend="cpu"):
        assert_close(result.get(), expected(call, host.toarray()))


def test_a_forced_back_end_keeps_the_kind_of_array(gpu):
    from numba import cuda

    with simulator.installed():
        x = cupy.asarray(X)
        x.get()  # The simulator knows nothing of the emulator's streams.
        on_cpu = gpujl.fwht(x.T.T, backend="cpu")
        assert type(on_cpu) is cupy.ndarray
        assert_close(on_cpu.get(), expected(gpujl.fwht))
        theirs = cuda.to_device(X)
        for backend in None, "cupy", "reference":
            y = gpujl.fwht(theirs, backend=backend)
            cupy.Stream.null.synchronize()
            assert type(y) is type(theirs)
            assert_close(y.copy_to_host(), expected(gpujl.fwht))


@pytest.mark.parametrize("given", [np.asarray, sparse.csr_array])
def test_host_data_larger_than_the_device_is_streamed(gpu, rng, monkeypatch, given):
    monkeypatch.setattr(staging, "_HOST_CHUNK", 640)
    x, p = rng.standard_normal((200, 64), np.float32), CALLS[2]
    gpu.capacity = x.nbytes
    launched, wait = [], cupy.Stream.synchronize
    monkeypatch.setattr(
        cupy.Stream, "synchronize", lambda s: (launched.append(len(gpu.launches)), wait(s))
    )
    assert_close(p(given(x), backend="cupy"), expected(p, x))
    assert len(gpu.launches) == 20 and len({launch.stream for launch in gpu.launches}) == 3
    assert next(n for n in launched if n) == 3  # Three chunks are under way before the first wait.


def test_running_out_of_memory_loses_nothing(gpu):
    x = cupy.asarray(np.ones(2**16, np.float16))
    gpu.capacity = 2**17 + 100
    with pytest.raises(MemoryError):
        gpujl.fwht(x, out=x)
    assert (x.get() == 1).all()


def test_a_table_finds_room_when_the_pool_holds_all_free_memory(gpu):
    p, x = gpujl.SparseJL(64, 8), np.ones(64, np.float32)
    gpu.hoarded = gpu.capacity
    assert np.allclose(p(cupy.asarray(x)).get(), p(x), atol=1e-5)


@pytest.mark.parametrize("name", ["sm_75", "sm_86", "sm_90"])
def test_one_seed_is_one_matrix_on_devices_of_any_size(name, rng):
    with cupy.installed(name):
        for dtype, width in (
            (np.float64, 32768),
            (np.float64, 65536),
            (np.float16, 32768),
            (np.float32, 16384),
        ):
            x = rng.standard_normal((1, width)).astype(dtype)
            assert_close(gpujl.fwht(x, backend="cupy"), spec.transform(x) / width**0.5)
        for p in gpujl.FJLT(width, 8000), gpujl.SparseJL(width, 30_000, nnz=2):
            assert_close(p(x, backend="cupy"), expected(p, x))


def test_many_rows_share_a_block_of_the_sparse_kernel(gpu, rng):
    x = rng.standard_normal((3500, 40), np.float32)
    for given in x, sparse.csr_array(x):
        assert_close(
            gpujl.project(given, 20, method="sparse", backend="cupy"),
            expected(gpujl.SparseJL(40, 20), x),
        )
    assert [launch.blocks for launch in gpu.launches] == [110, 110]


@pytest.mark.parametrize(
    "call",
    [gpujl.fwht, lambda x: gpujl.flip_signs(x, 0), gpujl.FJLT(4096, 8), gpujl.SparseJL(4096, 8)],
)
@pytest.mark.parametrize("shape", [(2**19 + 1, 4096), (65_537, 4096)])
def test_the_last_of_very_many_rows(gpu, rng, call, shape):
    x, last = cupy.empty(shape, np.float16), rng.standard_normal(4096).astype(np.float16)
    x[-1].set(last)
    gpu.last_blocks = 2
    assert_close(call(x)[-1].get(), call(last.astype(float)))


def test_a_few_wide_rows_fill_the_device(gpu):
    gpu.last_blocks = 0
    for p in gpujl.FJLT(2**24, 4096), gpujl.SparseJL(2**24, 4096):
        gpu.launches.clear()
        p(cupy.empty((1, 2**24), np.float32))
        assert gpu.launches[0].blocks >= 2 * gpu.gpus[0].multiprocessors


@pytest.mark.parametrize("dtype", [np.float32, np.float16])
def test_traffic_and_bank_conflicts(gpu, dtype):
    for width in 256, 32768:
        counts = count(gpujl.fwht, cupy.zeros((32768 // width, width), dtype))
        assert (counts.traffic, counts.narrowest, counts.sector_use, counts.bank_passes) == (
            1,
            16,
            1,
            1,
        )
    for p in gpujl.FJLT(768, 256), gpujl.SparseJL(768, 256):
        counts = count(p, cupy.zeros((8, 768), dtype))
        assert (counts.traffic, counts.narrowest, counts.sector_use) == (1, 16, 1)
    assert counts.bank_passes > 1  # The counters can see a conflict, and a poor access.
    assert count(gpujl.FJLT(767, 256), cupy.zeros((8, 767), dtype)).sector_use < 0.5


def test_a_pickle_made_with_a_gpu_loads_without(gpu):
    CALLS[1](cupy.asarray(X))
    code = (
        "import sys, pickle; print(pickle.loads(bytes.fromhex(sys.argv[1])), 'cupy' in sys.modules)"
    )
    assert python(code, pickle.dumps(CALLS[1]).hex()) == f"{CALLS[1]} False"


def real_parameters(function):
    """Cython functions give their signature in their docstring."""
    try:
        return [name for name in inspect.signature(function).parameters if name != "self"]
    except ValueError:
        text = function.__doc__.strip().split("\n")[0]
        parts = text[text.index("(") + 1 : text.rindex(")")].split(",")
        names = [part.split("=")[0].split()[-1] for part in parts if part.strip()]
        return [name for name in names if name not in ("self", "*")]


def test_the_stand_in_has_the_names_and_signatures_of_real_cupy():
    """So every call that the other tests accept is one that CuPy accepts."""
    import cupy as real

    def find(root, path):
        for name in path.split("."):
            root = getattr(root, name)
        return root

    used = {
        ast.unparse(node).split("cupy.", 1)[1]
        for file in Path(driver.__file__).parent.glob("*.py")
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.Attribute)
        and ast.unparse(node).startswith(("cupy.", "driver.cupy."))
    }
    methods = "ndarray.set ndarray.get ndarray.astype cuda.Stream.record cuda.Stream.wait_event"
    methods += " cuda.Stream.use cuda.Event.synchronize RawModule.get_function matmul"
    paths = [path for path in [*used, *methods.split()] if "(" not in path]
    assert len(paths) > 30
    for path in paths:
        mine, theirs = find(cupy, path), find(real, path)
        # An ndarray takes *args, and its docstring has the rest. The error is only caught.
        if not callable(mine) or path.endswith(("ndarray", "Error")):
            continue
        names, remaining = real_parameters(mine), iter(real_parameters(theirs))
        assert path == "matmul" or all(name in remaining for name in names), path
    assert "(shape, dtype=float, memptr=None, strides=None" in real.ndarray.__doc__
    assert "(self, grid, block, args, \\*, shared_mem=0)" in real.RawKernel.__call__.__doc__
    module = real.RawModule(
        code=driver.source("reduce"), options=driver.OPTIONS, name_expressions=["reduce<float>"]
    )
    assert module.options == driver.OPTIONS and hasattr(
        real.RawKernel, "max_dynamic_shared_size_bytes"
    )


@pytest.mark.skipif(bool(backends.driver_version()), reason="this machine has a GPU")
def test_with_no_gpu(cli):
    with pytest.raises(
        RuntimeError, match=r"cupy back end is unusable.*driver 525.*pip install '\.\[cu12\]'"
    ):
        gpujl.fwht(X, backend="cupy")
    printed = python(
        "from gpujl.cli import main; exit(main(['doctor']))", env={"NUMBA_ENABLE_CUDASIM": "0"}
    )
    assert "16 of 16 checks passed" in printed and "'.[numba-cu12]'" in printed


@pytest.fixture
def only_cupy(gpu, monkeypatch):
    monkeypatch.setattr(backends, "driver_version", lambda: 13)
    monkeypatch.delitem(backends.EXTRAS, "numba")


def test_auto_takes_the_gpu_and_checks_it(cli, only_cupy, monkeypatch):
    np.save("in.npy", X)
    assert "cupy, emulator" in cli("project", "in.npy", "out.npy", "--dim", 8)
    assert_close(np.load("out.npy"), expected(CALLS[1]))
    monkeypatch.setattr(backends.get("cupy"), "sampled", lambda op, x, out: None)
    assert "disagrees with the CPU" in cli.fails("project", "in.npy", "new.npy", "--dim", 8)


def test_doctor_finds_a_faulty_kernel(only_cupy, monkeypatch):
    from gpujl.jobs import doctor

    monkeypatch.setattr(backends.get("cupy"), "signs", lambda op, x, out: None)
    monkeypatch.setattr(blocks, "CACHED", 2**26)  # Emulating 2^25 entries would take minutes.
    outcomes = dict(doctor.check("cupy", "cpu", [np.float32]))
    assert [label for label, fault in outcomes.items() if fault] == ["signs, float32"]


def test_bench_validates_and_writes_its_figures(cli, only_cupy, monkeypatch):
    from gpujl.jobs import bench, contenders

    run = bench.run
    monkeypatch.setattr(bench, "run", lambda size, repeats: run(2**16, repeats))
    monkeypatch.setattr(bench, "time", SimpleNamespace(sleep=lambda seconds: None))
    monkeypatch.setattr(cupy.cuda, "get_elapsed_time", lambda start, end: 2.0)
    printed = cli("bench", "--repeats", 1, "--json", "b.json", "--plot", "b.png")
    timings = {row["contender"]: row for row in json.loads(Path("b.json").read_text())["timings"]}
    assert {"gpujl cpu", "NumPy matmul", "copy", "cuBLAS matmul", "copy on the GPU"} < set(timings)
    assert (
        timings["gpujl cupy"]["seconds"] == 0.002 and timings["gpujl cupy"]["transfer_seconds"] > 0
    )
    assert "scikit-learn" in printed and Path("b.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(RuntimeError, match="wrong result"):
        contenders.Contender("liar", lambda: X * np.nan, gpujl.fwht).validate(X)
