"""A stand-in for the part of CuPy that gpujl uses: its arrays and kernels, on ``device``."""

from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np

from emulator import machine
from emulator.device import (
    CUDARuntimeError,
    Device,
    Event,
    Memory,
    MemoryPointer,
    Pinned,
    Pooled,
    Stream,
    UnownedMemory,
    allocation_at,
    current,
    get_current_stream,
    reset,
    state,
    weak,
)
from emulator.machine import DeviceError


class ndarray:
    """Not a NumPy array, so that host code cannot read it by mistake."""

    def __init__(self, shape, dtype=float, memptr=None, strides=None):
        size = int(np.prod(shape, dtype=object)) * np.dtype(dtype).itemsize
        if memptr is None:
            memptr = (
                current.allocator(size) if current.allocator else MemoryPointer(Pooled(size), 0)
            )
        offset = memptr.ptr - memptr.mem.bytes.ctypes.data
        self._adopt(np.ndarray(shape, dtype, memptr.mem.bytes, offset, strides), memptr.mem)

    def _adopt(self, view, mem):
        self._view, self.device = view, Device(mem.device_id)
        self.data = MemoryPointer(mem, view.ctypes.data - mem.bytes.ctypes.data)
        for name in "shape", "strides", "dtype", "size", "ndim", "flags":
            setattr(self, name, getattr(view, name))
        return self

    def _viewed(self, view):
        assert view.size == 0 or np.may_share_memory(view, self._view), "a hidden copy"
        return object.__new__(ndarray)._adopt(view, self.data.mem)

    @property
    def __cuda_array_interface__(self):
        return {
            "version": 3, "data": (self.data.ptr, False), "shape": self.shape,
            "strides": self.strides, "typestr": self.dtype.str,
            "stream": get_current_stream().ptr or 1,
        }  # fmt: skip

    @property
    def T(self):
        return self._viewed(self._view.T)

    def reshape(self, *shape):
        return self._viewed(self._view.reshape(*shape))

    def __getitem__(self, index):
        return self._viewed(self._view[index])

    def __setitem__(self, index, value):
        _compute(lambda to, source: np.copyto(to, source, "unsafe"), self[index], value)

    def __iadd__(self, other):
        return _compute(lambda to, term: np.add(to, term, out=to), self, other)

    def __matmul__(self, other):
        return matmul(self, other)

    def __mul__(self, factor):
        return _compute(
            lambda to, a: np.multiply(a, factor, out=to), empty(self.shape, self.dtype), self
        )

    def astype(self, dtype, order="K", copy=True):
        if not copy and dtype == self.dtype and (order == "K" or self.flags.c_contiguous):
            return self
        result = empty(self.shape, dtype)
        result[...] = self
        return result

    def copy(self):
        return self.astype(self.dtype)

    def set(self, arr, stream=None):
        assert (arr.shape, arr.dtype) == (self.shape, self.dtype) and self.flags.c_contiguous
        view, source = self._view, weak(arr) or arr.copy().view
        (stream or get_current_stream()).put(lambda: np.copyto(view, source()), self)

    def get(self, out=None, blocking=True):
        out = np.empty(self.shape, self.dtype) if out is None else out
        assert (out.shape, out.dtype) == (self.shape, self.dtype)
        view, target = self._view, weak(out) or out.view
        get_current_stream().put(lambda: np.copyto(target(), view), self)
        if blocking:
            get_current_stream().synchronize()
        return out


def _compute(function, result, *arrays):
    views = [a._view for a in (result, *arrays)]
    quiet = np.errstate(all="ignore")(function)
    if state.last_blocks != 0:
        get_current_stream().put(lambda: quiet(*views), result, *arrays)
    return result


def empty(shape, dtype=float):
    return ndarray(shape, dtype)


def zeros(shape, dtype=float):
    return _compute(lambda to: to.fill(0), empty(shape, dtype))


def asarray(a):
    result = empty(a.shape, a.dtype)
    result.set(np.array(a))
    return result


def matmul(x1, x2, out=None):
    out = (
        empty((x1.shape[0], x2.shape[1]), np.result_type(x1.dtype, x2.dtype))
        if out is None
        else out
    )
    return _compute(lambda to, a, b: np.matmul(a, b, out=to), out, x1, x2)


class RawKernel:
    def __init__(self, code, name):
        self.code, self.name, self.device, self._shared = code, name, current.device, 48 * 1024

    @property
    def max_dynamic_shared_size_bytes(self):
        return self._shared

    @max_dynamic_shared_size_bytes.setter
    def max_dynamic_shared_size_bytes(self, size):
        if size > state.gpus[self.device].shared:
            raise DeviceError("more shared memory than the device has")
        self._shared = size

    def __call__(self, grid, block, args, *, shared_mem=0):
        (blocks,), (threads,), stream = grid, block, get_current_stream()
        if self.device != current.device:
            raise DeviceError("a kernel that was loaded on another device")
        if any(isinstance(a, np.ndarray) for a in args):
            raise DeviceError("a host array as an argument")
        launch = SimpleNamespace(
            name=self.name, code=self.code, blocks=blocks, threads=threads, shared=shared_mem,
            stream=stream, device=self.device,
            counters=machine.Counters() if state.counting else None,
        )  # fmt: skip
        state.launches.append(launch)
        if state.last_blocks == 0:
            assert blocks < 2**31 and shared_mem <= self._shared
            return
        kernel, values = (
            machine.kernel(self.code, self.name),
            [getattr(a, "_view", a) for a in args],
        )
        kernel.check(blocks, threads, shared_mem, self._shared, values)
        first = max(0, blocks - (state.last_blocks or blocks))

        def work():
            launch.regions = kernel.run(blocks, threads, shared_mem, values, first, launch.counters)

        stream.put(work, *(a for a in args if isinstance(a, ndarray)))


class RawModule:
    def __init__(self, code=None, *, options=(), name_expressions=None):
        self.code, self.names = code, name_expressions

    def get_function(self, name):
        assert name in self.names
        return RawKernel(self.code, name)


@contextmanager
def using_allocator(allocator=None):
    before, current.allocator = current.allocator, allocator
    try:
        yield
    finally:
        current.allocator = before


def _pointer_attributes(ptr):
    memory = allocation_at(ptr)
    return SimpleNamespace(device=memory.device_id if memory else 0)


def get_default_memory_pool():
    return SimpleNamespace(free_all_blocks=lambda: setattr(state, "hoarded", 0))


cuda = SimpleNamespace(
    Device=Device, Event=Event, Stream=Stream, Memory=Memory, MemoryPointer=MemoryPointer,
    UnownedMemory=UnownedMemory, get_current_stream=get_current_stream,
    using_allocator=using_allocator,
    alloc_pinned_memory=lambda size: Pinned(size),
    get_elapsed_time=lambda start_event, end_event: float("nan"),  # An emulator has no GPU times.
    nvrtc=SimpleNamespace(getVersion=lambda: (13, 0)),
    runtime=SimpleNamespace(
        CUDARuntimeError=CUDARuntimeError,
        getDeviceCount=lambda: len(state.gpus),
        getDevice=lambda: current.device,
        getDeviceProperties=lambda device: {"name": b"emulator"},
        pointerGetAttributes=_pointer_attributes,
    ),
)  # fmt: skip


@contextmanager
def installed(*gpus):
    """Put this module in CuPy's place for gpujl's driver."""
    import sys
    from unittest import mock

    from gpujl import backends
    from gpujl.backends.cupy import driver
    from gpujl.projections.base import _operators

    def forget():
        for cached in backends.get, driver._limits, driver._kernel, driver._own_streams:
            cached.cache_clear()
        for operator in list(_operators.values()):
            operator.tables.clear()
        Stream.null.queue.clear()
        Stream.null.done = Stream.null.sent

    reset(*(gpus or ["sm_80"]))
    forget()
    try:
        with mock.patch.object(driver, "cupy", sys.modules[__name__]):
            yield state
    finally:
        forget()
