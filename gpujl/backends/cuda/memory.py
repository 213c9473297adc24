"""Tables and scratch memory, and keeping both alive for the CUDA graphs that point at them."""

import ctypes
import math
import sys
import weakref
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from ctypes import byref, c_int, c_int64, c_void_p
from dataclasses import replace

import numpy as np

from gpujl import _plans
from gpujl.arrays import DeviceView
from gpujl.arrays.device import contiguous_strides
from gpujl.arrays.layout import by_rows
from gpujl.backends.cuda import driver
from gpujl.backends.protocol import Library

_ACTIVE, _RELAXED, _NO_DESTRUCTOR_SYNC, _MOVE = 1, 2, 1, 1
BYTE = np.dtype(np.uint8)
_MOST_RETIRED = 2**24  # Bytes, counting at least 4 KiB a table.

# Freeing a table waits for the device, and would break a capture. So the memory of those that no
# plan needs waits here, to be freed many at a time and at a safe moment.
_retired: list[tuple[object, int]] = []
# What graphs point at, each with a flag that the driver sets when its graph is gone.
_captured: dict[int, tuple[c_int64, object]] = {}


def is_captured(stream: int) -> bool:
    if not stream:
        return False
    driver.call("cuStreamIsCapturing", c_void_p(stream), byref(status := c_int()))
    return status.value == _ACTIVE


def keep_if_captured(stream: int, needed: object) -> None:
    """Keep an object until the graph that ``stream`` is being captured into is destroyed."""
    if not is_captured(stream):
        return
    graph, handle, gone = c_void_p(), c_void_p(), c_int64()
    about = byref(c_int()), None, byref(graph), None, None
    driver.call("cuStreamGetCaptureInfo_v2", c_void_p(stream), *about)
    # The driver calls the destructor from a thread of its own, even while Python exits, so it must
    # be plain C. time() stores a number that is not 0 where its argument points.
    mark = ctypes.CDLL("ucrtbase")._time64 if sys.platform == "win32" else ctypes.CDLL(None).time
    driver.call("cuUserObjectCreate", byref(handle), byref(gone), mark, 1, _NO_DESTRUCTOR_SYNC)
    _captured[id(gone)] = gone, needed
    driver.call("cuGraphRetainUserObject", graph, handle, 1, _MOVE)


@contextmanager
def beside_capture() -> Iterator[None]:
    """Allow allocations and loads, which are no part of the graph that is being captured."""
    driver.call("cuThreadExchangeStreamCaptureMode", byref(mode := c_int(_RELAXED)))
    try:
        yield
    finally:
        driver.call("cuThreadExchangeStreamCaptureMode", byref(mode))


def tidy(everything: bool = False) -> None:
    for key in [key for key, (gone, _) in list(_captured.items()) if gone.value]:
        _captured.pop(key, None)
    if everything or sum(size for _, size in _retired) > _MOST_RETIRED:
        _retired.clear()


def planning(x: DeviceView) -> AbstractContextManager[None]:
    """The setting in which a plan for ``x`` is made."""
    if is_captured(x.stream):
        return beside_capture()
    tidy()
    return nullcontext()


def table(library: Library, name: Hashable, build: Callable[[], np.ndarray]) -> DeviceView:
    """``build()`` on the current device, for the plan that is being made."""

    def send() -> DeviceView:
        view = library.upload(np.ascontiguousarray(build()))
        weakref.finalize(view, _retired.append, (view.owner, max(4096, view.nbytes))).atexit = False
        return view

    return _plans.table((library, library.current_device(), name), send)


def scratch(
    library: Library, like: DeviceView, shape: tuple[int, ...], dtype: np.dtype
) -> DeviceView:
    """Room for work on the stream of ``like``."""
    size = max(1, math.prod(shape) * dtype.itemsize)
    if like.allocate:  # torch's allocator knows about its graphs.
        room = like.allocate(size)
    elif is_captured(like.stream):  # A pool would hand it out again while the graph lives.
        with beside_capture():
            keep_if_captured(like.stream, room := library.allocate(size, like.stream))
    else:
        if _captured:
            tidy()
        room = library.allocate(size, like.stream)
    room.stream, room.device, room.allocate = like.stream, like.device, like.allocate
    return shaped(room, shape, dtype)


def shaped(room: DeviceView, shape: tuple[int, ...], dtype: np.dtype) -> DeviceView:
    """Contiguous bytes as an array."""
    view = room.at(0, shape, contiguous_strides(shape, dtype))
    view.dtype = dtype
    return view


def copy_of(library: Library, x: DeviceView) -> DeviceView:
    by_rows(library.copy, x, copy := scratch(library, x, x.shape, x.dtype))
    return copy


def fetch(library: Library, x: DeviceView) -> np.ndarray:
    """``x`` on the host. A view with wide gaps is closed up on the device first."""
    if 0 in x.shape:
        return np.empty(x.shape, x.dtype)
    low, high = x.extent()
    if high - low > 2 * x.nbytes:
        x = copy_of(library, x)
        low, high = x.extent()
    host = library.download(replace(x, address=low, shape=(high - low,), strides=(1,), dtype=BYTE))
    return np.ndarray(x.shape, x.dtype, host, x.address - low, x.strides)


def assign(library: Library, out: DeviceView, host: np.ndarray) -> None:
    """``out[...] = host``."""
    if host.size:
        sent = library.upload(np.ascontiguousarray(host))
        sent.stream = out.stream
        by_rows(library.copy, sent, out)
