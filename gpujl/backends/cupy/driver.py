"""Every call into CuPy, apart from NumPy-style operations on its arrays."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from types import SimpleNamespace
from typing import Any, NamedTuple

import cupy
import numpy as np

from gpujl.backends import foreign
from gpujl.backends.arrays import Array, extent
from gpujl.backends.cupy.sources import OPTIONS, Variant, source
from gpujl.backends.operators import Operator

_DEFAULT_SHARED = 48 * 1024  # More must be asked for, per kernel and device.


class Limits(NamedTuple):
    shared: int  # Bytes that a block may have.
    multiprocessors: int


def check() -> None:
    """Raise whatever keeps kernels from running: no driver, no device, no compiler."""
    if cupy.cuda.runtime.getDeviceCount() == 0:
        raise RuntimeError("no CUDA device is visible")
    cupy.cuda.nvrtc.getVersion()


def device_name() -> str:
    return cupy.cuda.runtime.getDeviceProperties(_device())["name"].decode()


def _device() -> int:
    return cupy.cuda.runtime.getDevice()


def limits() -> Limits:
    return _limits(_device())


@cache
def _limits(device: int) -> Limits:
    attributes = cupy.cuda.Device(device).attributes
    return Limits(attributes["MaxSharedMemoryPerBlockOptin"], attributes["MultiProcessorCount"])


@cache
def _kernel(variant: Variant, device: int) -> Any:
    name = variant.expression
    module = cupy.RawModule(code=source(variant.name), options=OPTIONS, name_expressions=[name])
    kernel = module.get_function(name)
    if _limits(device).shared > _DEFAULT_SHARED:
        kernel.max_dynamic_shared_size_bytes = _limits(device).shared
    return kernel


def launch(variant: Variant, blocks: int, threads: int, shared: int, *args: Any) -> None:
    """Run a kernel on the current stream. Python ints arrive as ``i64``, None as a null pointer."""
    _kernel(variant, _device())((blocks,), (threads,), args, shared_mem=shared)


@cache
def _own_streams(device: int) -> list[Any]:
    return [cupy.cuda.Stream(non_blocking=True) for _ in range(4)]


def transfer_streams() -> list[Any]:
    """Three, so that an upload, a kernel and a download overlap."""
    return _own_streams(_device())[1:]


def resident(op: Operator, name: Hashable, build: Callable[[], np.ndarray]) -> Array:
    """A table of ``op`` on the current device, ready for any stream.

    It is sent on a stream of our own, so the caller's is never waited for. It lies outside the
    pool, which could hand it out again while a kernel on another stream still reads it.
    """

    def send() -> Array:
        host, stream = np.ascontiguousarray(build()), _own_streams(_device())[0]
        try:
            memory = cupy.cuda.Memory(host.nbytes)
        except cupy.cuda.runtime.CUDARuntimeError:  # The pool may hold all that is free.
            cupy.get_default_memory_pool().free_all_blocks()
            memory = cupy.cuda.Memory(host.nbytes)
        table = cupy.ndarray(host.shape, host.dtype, cupy.cuda.MemoryPointer(memory, 0))
        table.set(host, stream=stream)
        stream.synchronize()
        return table

    return op.table(("cupy", _device(), name), send)


def pinned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    memory = cupy.cuda.alloc_pinned_memory(max(1, int(np.prod(shape))) * dtype.itemsize)
    return np.ndarray(shape, dtype, buffer=memory)


def address(a: Array) -> int:
    return a.data.ptr


def _device_of(a: Any) -> int:
    if isinstance(a, cupy.ndarray):
        return a.device.id
    view = foreign.describe(a)
    if view.device is not None:
        return view.device
    return (
        cupy.cuda.runtime.pointerGetAttributes(view.address).device if view.address else _device()
    )


def _stream_of(a: Any) -> Any:
    """The stream on which the array's producer works. CuPy's arrays follow its current one."""
    handle = None if isinstance(a, cupy.ndarray) else foreign.describe(a).stream
    if handle is None:
        return cupy.cuda.get_current_stream()
    if handle in (0, 1):
        return cupy.cuda.Stream.null
    return cupy.cuda.Stream.from_external(SimpleNamespace(__cuda_stream__=lambda: (0, handle)))


def _borrow(address: int, size: int, owner: Any, offset: int = 0) -> Any:
    return cupy.cuda.MemoryPointer(cupy.cuda.UnownedMemory(address, size, owner, _device()), offset)


def _wrap(a: Any) -> Array:
    if isinstance(a, cupy.ndarray):
        return a
    view = foreign.describe(a)
    if 0 in view.shape:
        return cupy.empty(view.shape, view.dtype)
    low, high = extent(view.address, view)
    memory = _borrow(low, high - low, view.owner, view.address - low)
    return cupy.ndarray(view.shape, view.dtype, memory, view.strides)


def _follow(stream: Any, others: Sequence[Any]) -> None:
    for other in others:
        stream.wait_event(other.record(cupy.cuda.Event(disable_timing=True)))


@contextmanager
def using(stream: Any) -> Iterator[None]:
    """Make a stream current. Leaving ``with stream`` would undo the caller's own ``use()``."""
    before = cupy.cuda.get_current_stream()
    stream.use()
    try:
        yield
    finally:
        before.use()


@contextmanager
def entered(*arrays: Any) -> Iterator[list[Array]]:
    """CuPy views of device arrays, with the first one's device and stream made current.

    The streams of the others are joined by events before and after: the host never waits.
    """
    devices = [_device_of(a) for a in arrays]
    if len(set(devices)) > 1:
        raise ValueError(f"x is on cuda:{devices[0]}, but out is on cuda:{devices[-1]}")
    with ExitStack() as stack:
        stack.enter_context(cupy.cuda.Device(devices[0]))
        main, *rest = map(_stream_of, arrays)
        others = [stream for stream in rest if stream.ptr != main.ptr]
        _follow(main, others)
        for other in others:
            stack.callback(_follow, other, [main])
        stack.enter_context(using(main))
        if allocate := getattr(arrays[0], "allocate", None):
            stack.enter_context(cupy.cuda.using_allocator(lambda size: _borrow(*allocate(size))))
        yield [_wrap(a) for a in arrays]


def empty(like: Any, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    with cupy.cuda.Device(_device_of(like)):
        return cupy.empty(shape, dtype)


def download(a: Any) -> np.ndarray:
    with entered(a) as (view,):
        return view.get()


def upload(host: np.ndarray, out: Any = None) -> Array:
    if out is None:
        return cupy.asarray(host)
    with entered(out) as (view,):
        view[...] = cupy.asarray(host)
    return out


def seconds(call: Callable[[], object]) -> float:
    """The device time of what ``call`` puts on the current stream."""
    start = cupy.cuda.get_current_stream().record(cupy.cuda.Event())
    call()
    end = cupy.cuda.get_current_stream().record(cupy.cuda.Event())
    end.synchronize()
    return cupy.cuda.get_elapsed_time(start, end) / 1000
