"""The host side of the GPU back ends: streams, devices, kinds of array, memory and limits."""

import pickle
from functools import partial
from itertools import product
from unittest import mock

import device
import numpy as np
import pytest
import specification as spec
from helpers import assert_close, python
from scipy import sparse

import gpujl
from gpujl import _plans

each = pytest.mark.parametrize
CALLS = [gpujl.fwht, gpujl.FJLT(64, 8), gpujl.SparseJL(64, 8), gpujl.Gaussian(64, 8)]
each_call, each_backend = each("call", CALLS), each("backend", ["cupy", "numba"])
X = np.random.default_rng(0).standard_normal((9, 64), np.float32)


def expected(call, x=X):
    return call(x.astype(float), backend="reference")


def work(calls):
    return [one for one in calls if one.call in ("launch", "gemm")]


class Stranger:
    """An array of some other library."""

    def __init__(self, array, stream, read_only=False):
        self.array = array
        self.__cuda_array_interface__ = array.__cuda_array_interface__ | {
            "stream": stream.ptr or 1,
            "data": (array.data.ptr, read_only),
        }


@each_backend
@each_call
def test_work_goes_to_the_callers_device_and_stream_and_is_not_waited_for(software, call, backend):
    cuda, call = software.cuda, partial(call, backend=backend)
    call(software.asarray(X))
    with cuda.Device(1):
        side = cuda.Stream().use()
        x = software.asarray(X)
    try:
        with device.recorded() as calls:
            y = call(x)
        assert {(getattr(one, "device", 1), one.stream) for one in work(calls)} == {(1, side.ptr)}
        assert not {0, side.ptr} & {one.stream for one in calls if one.call == "wait"}
        assert y.device.id == 1 and cuda.runtime.getDevice() == 0
        with pytest.raises(ValueError, match="x is on cuda:1, but out is on cuda:0"):
            call(x, out=software.empty(y.shape, y.dtype))
        with cuda.Device(1):
            assert cuda.get_current_stream() is side
            assert_close(y.get(), expected(call.func))
    finally:
        with cuda.Device(1):
            cuda.Stream.null.use()


@each_backend
@each_call
def test_strangers_are_used_in_place_on_their_own_stream(software, call, backend):
    with software.cuda.Stream(non_blocking=True) as theirs:
        x = Stranger(software.asarray(X)[::-1], theirs)
    with device.recorded() as calls:
        y = call(x, backend=backend)
        assert_close(y.get(), expected(call)[::-1])
    assert type(y) is software.ndarray and {one.stream for one in work(calls)} == {theirs.ptr}
    assert theirs.ptr not in [one.stream for one in calls if one.call == "wait"]
    with pytest.raises(ValueError, match="read-only"):
        call(x, out=Stranger(y, theirs, read_only=True))
    with pytest.raises(TypeError, match="device array, not ndarray"):
        call(x, out=np.empty(y.shape, y.dtype))


@each_backend
def test_one_launch_and_nothing_else(software, backend):
    x, y = software.asarray(X), software.empty((9, 8), np.float32)
    for call, out in (gpujl.fwht, x), *((p, y) for p in CALLS[1:]):
        call(x, out=out, backend=backend)
        with device.recorded() as calls:
            call(x, out=out, backend=backend)
            gpujl.fwht(software.empty((3, 0, 64), np.float32), backend=backend)
        assert len(calls) == len(work(calls)) == 1


@each_backend
def test_cycling_through_seeds_only_launches(software, backend):
    x = software.asarray(X)
    for _ in range(2):
        with device.recorded() as calls:
            for seed in range(50):
                gpujl.FJLT(64, 8, seed=seed)(x, out=(y := x[:, :8].copy()), backend=backend)
    assert {one.call for one in calls} == {"launch", "allocate"}
    assert {one.bytes for one in calls if one.call == "allocate"} == {y.nbytes}


def test_new_seeds_for_ever_free_seldom_and_stay_bounded(software, monkeypatch):
    from gpujl.backends.cuda import memory

    monkeypatch.setattr(_plans, "MOST_PLANS", 8)
    monkeypatch.setattr(memory, "_MOST_RETIRED", 2**17)
    with software.cuda.Stream():
        x, before = software.asarray(X), device.bytes_in_use()
        with device.recorded() as calls:
            results = [gpujl.project(x, 8, seed=seed) for seed in range(1000, 1200)]
        for seed, y in enumerate(results, 1000):
            assert_close(y.get(), expected(gpujl.FJLT(64, 8, seed=seed)))
    frees = "".join(one.call[0] for one in calls if one.call in ("free", "launch")).count("lf")
    assert 0 < frees < 10 and device.bytes_in_use() - before < 200 * y.nbytes + 2**17


@each_backend
@each_call
@each("index", [np.intc, np.longlong, np.dtype("l")])
def test_device_sparse_matrices(gpu, call, backend, index):
    from cupyx.scipy.sparse import csr_matrix

    host = sparse.csr_array(X * (X > 0))
    x = csr_matrix(tuple(map(gpu.asarray, (host.data, host.indices, host.indptr))), host.shape)
    x.indices, x.indptr = x.indices.astype(index), x.indptr.astype(index)
    for result in call(x, backend=backend), call(x, backend="cpu"):
        assert_close(result.get(), expected(call, host.toarray()))


def test_c_types_go_by_kind_and_size(gpu):
    """On Windows the character of int32 is "l", which here is that of int64."""
    from gpujl.backends.cupy.sources import variant

    windows = mock.Mock(np.dtype("l"), kind="i", itemsize=4, char="l")
    assert variant("k", A=windows, B=np.dtype("q")).given == (("A", "int"), ("B", "i64"))


def test_a_forced_back_end_keeps_the_kind_of_array(gpu):
    from numba import cuda

    on_cpu = gpujl.fwht(gpu.asarray(np.tile(X, 8))[:, :64], backend="cpu")
    assert type(on_cpu) is gpu.ndarray
    assert_close(on_cpu.get(), expected(gpujl.fwht))
    theirs = cuda.to_device(X)
    for backend in None, "cupy", "reference":
        y = gpujl.fwht(theirs, backend=backend)
        assert type(y) is type(theirs)
        assert_close(y.copy_to_host(), expected(gpujl.fwht))


@each("given", [np.asarray, sparse.csr_array])
def test_host_data_larger_than_the_device_is_streamed(software, rng, monkeypatch, given):
    from gpujl.backends.cupy import transfer

    monkeypatch.setattr(transfer, "CHUNK", 640)
    x, p = rng.standard_normal((200, 64), np.float32), CALLS[2]
    p(given(x[:1]), backend="cupy")
    with device.switched(capacity=device.bytes_in_use() + x.nbytes), device.recorded() as calls:
        assert_close(p(given(x), backend="cupy"), expected(p, x))
    assert len(work(calls)) == 20 and len({one.stream for one in work(calls)}) == 3
    first_wait = [one.call for one in calls].index("wait")
    assert len(work(calls[:first_wait])) == 3  # Three chunks are under way by then.


@each_backend
def test_running_out_of_memory_loses_nothing(software, backend):
    x = software.asarray(np.ones(2**16, np.float16))
    gpujl.fwht(x, backend=backend)
    with (
        device.switched(capacity=100),
        pytest.raises(Exception, match=r"(?i)out.of.memory|MemoryAllocation"),
    ):
        gpujl.fwht(x, out=x, backend=backend)
    assert (x.get() == 1).all()


def test_a_table_finds_room_when_the_pool_holds_all_free_memory(software):
    p, x = gpujl.SparseJL(64, 8, seed=12345), software.asarray(X)
    out = software.empty((9, 8), np.float32)
    software.get_default_memory_pool().malloc(2**20)
    with device.switched(capacity=device.bytes_in_use()):
        assert_close(p(x, out=out).get(), expected(p))


@each("number", range(1, len(device.IN_TESTS)))
def test_one_seed_is_one_matrix_on_devices_of_any_size(software, number, rng):
    cases = (np.float64, 32768), (np.float64, 65536), (np.float16, 32768), (np.float32, 16384)
    with software.cuda.Device(number):
        for dtype, width in cases:
            x = rng.standard_normal((1, width)).astype(dtype)
            assert_close(gpujl.fwht(x, backend="cupy"), spec.transform(x) / width**0.5)
        for p in gpujl.FJLT(width, 8000), gpujl.SparseJL(width, 30_000, nnz=2):
            assert_close(p(x, backend="cupy"), expected(p, x))


@each(
    "call, backend",
    [
        *((call, "cupy") for call in [partial(gpujl.flip_signs, seed=0), gpujl.SparseJL(4096, 8)]),
        *product([gpujl.fwht, gpujl.FJLT(4096, 8)], ["cupy", "numba"]),
    ],
)
@each("rows", [2**19 + 1, 65_537])
def test_the_last_of_very_many_rows(software, rng, call, rows, backend):
    x, last = software.empty((rows, 4096), np.float16), rng.standard_normal(4096).astype("e")
    x[-1].set(last)
    with device.switched(end_blocks=2):
        y = call(x, backend=backend)
    assert_close(y[-1].get(), call(last.astype(float)))


def test_a_pickle_made_with_a_gpu_loads_without(gpu):
    CALLS[1](gpu.asarray(X))
    code = (
        "import sys, pickle; print(pickle.loads(bytes.fromhex(sys.argv[1])), 'cupy' in sys.modules)"
    )
    assert python(code, pickle.dumps(CALLS[1]).hex()) == f"{CALLS[1]} False"
