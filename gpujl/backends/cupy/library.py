"""CuPy's memory and streams. This module is the back end's ``Library``."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, lru_cache
from types import SimpleNamespace
from typing import Any

import cupy
import numpy as np

from gpujl.arrays import DeviceView
from gpujl.arrays.device import contiguous_strides, describe
from gpujl.backends.cuda import memory, streams
from gpujl.backends.cupy.launch import Launch, blocks_for
from gpujl.backends.cupy.sources import variant

_runtime = cupy.cuda.runtime


def current_device() -> int:
    return _runtime.getDevice()


def device_name() -> str:
    return _runtime.getDeviceProperties(current_device())["name"].decode()


@cache
def own_streams(device: int) -> list[Any]:
    """One for tables, and three so that an upload, a kernel and a download overlap."""
    return [cupy.cuda.Stream(non_blocking=True) for _ in range(4)]


@lru_cache(maxsize=1024)
def _wrapped(device: int, stream: int) -> Any:
    """These are kept, as CuPy frees memory on its stream only while that object lives."""
    if stream == 0:
        return cupy.cuda.Stream.null
    if not hasattr(cupy.cuda.Stream, "from_external"):  # CuPy 13.
        return cupy.cuda.ExternalStream(stream)
    return cupy.cuda.Stream.from_external(SimpleNamespace(__cuda_stream__=lambda: (0, stream)))


@contextmanager
def using(stream: int) -> Iterator[None]:
    """Make a stream CuPy's current one. Leaving ``with stream`` would undo a caller's ``use()``."""
    before = cupy.cuda.get_current_stream()
    if before.ptr == stream:
        yield
        return
    _wrapped(current_device(), stream).use()
    try:
        yield
    finally:
        before.use()


def empty(shape: tuple[int, ...], dtype: np.dtype, stream: int = 0) -> DeviceView:
    """On CuPy's current stream, as its users expect."""
    return describe(cupy.ndarray(shape, dtype))


def allocate(size: int, stream: int) -> DeviceView:
    with using(stream):  # The pool gives a stream only memory that the same stream has freed.
        room = cupy.cuda.alloc(size)
    return DeviceView(room.ptr, (size,), (1,), memory.BYTE, room, stream, room.device_id)


def upload(host: np.ndarray) -> DeviceView:
    """It is sent on a stream of our own, so the caller's is never waited for. It lies outside the
    pool, which could hand it out again while a kernel on another stream still reads it."""
    try:
        room = cupy.cuda.Memory(host.nbytes)
    except _runtime.CUDARuntimeError:  # The pool may hold all that is free.
        cupy.get_default_memory_pool().free_all_blocks()
        memory.tidy(everything=True)
        room = cupy.cuda.Memory(host.nbytes)
    stream = own_streams(room.device_id)[0]
    _runtime.memcpyAsync(
        room.ptr, host.ctypes.data, host.nbytes, _runtime.memcpyDefault, stream.ptr
    )
    stream.synchronize()
    strides = contiguous_strides(host.shape, host.dtype)
    return DeviceView(room.ptr, host.shape, strides, host.dtype, room, 0, room.device_id)


download = streams.download


def copy(x: DeviceView, out: DeviceView, scale: float = 1.0) -> None:
    kernel = variant("copy", X=x.dtype, Y=out.dtype, kIntegers=out.dtype.kind in "biu")
    x_step, y_step = (a.strides[1] // a.dtype.itemsize for a in (x, out))
    launch = Launch(kernel, width=x.shape[1], x_step=x_step, y_step=y_step, scale=scale)
    launch(blocks_for(x.shape[0] * x.shape[1]), x, out)
