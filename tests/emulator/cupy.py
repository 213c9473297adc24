"""A stand-in for the part of CuPy that gpujl uses, on host memory.

Work on a stream is put off until something waits for it, and freed memory is spoilt as early as
CUDA allows. So a missing wait, or a buffer dropped too soon, gives a wrong result.
"""

import ctypes
import threading
import weakref
from collections import deque
from contextlib import contextmanager
from types import SimpleNamespace
from typing import ClassVar

import numpy as np

from emulator import machine
from emulator.machine import DeviceError

SPOILT = 0xFF  # NaN in every float type.


class _Current(threading.local):
    def __init__(self):
        self.device, self.streams, self.entered, self.allocator = 0, {}, [], None


def reset(*gpus):
    """Start afresh with these devices."""
    global state, _current
    _current = _Current()
    state = SimpleNamespace(
        gpus=[machine.GPUS[name] for name in gpus],
        launches=[],
        waited_for=[],  # Streams that the host has waited for.
        allocations=weakref.WeakSet(),
        capacity=2**40,
        counting=False,
        last_blocks=None,  # Run only so many blocks at the end of each grid; 0 builds no kernel.
    )


def _bytes(size):
    raw = np.empty(size + 256, np.uint8)
    raw = raw[-raw.ctypes.data % 256 :][:size]
    raw[: 2**26 if state.last_blocks != 0 else 0] = SPOILT
    return raw


class Stream:
    by_handle: ClassVar = weakref.WeakValueDictionary()

    def __init__(self, null=False, non_blocking=False):
        self.ptr, self.device_id = (0, -1) if null else (id(self), _current.device)
        self.queue, self.sent, self.done = deque(), 0, 0
        self.lock = threading.RLock()
        Stream.by_handle[self.ptr] = self

    @classmethod
    def from_external(cls, obj):
        return cls.by_handle[obj.__cuda_stream__()[1]]

    def put(self, work, *arrays):
        if self.device_id not in (-1, _current.device):
            raise DeviceError("a stream of another device")
        for a in arrays:
            if a.device.id != _current.device:
                raise DeviceError("an array of another device")
            a.data.mem.users.add(self)
        self.queue.append(work)
        self.sent += 1

    def run(self, until):
        with self.lock:
            while self.done < until and self.queue:
                self.done += 1
                self.queue.popleft()()

    def synchronize(self):
        state.waited_for.append(self)
        self.run(self.sent)

    def record(self, event=None):
        event.stream, event.position = self, self.sent
        return event

    def wait_event(self, event):
        self.put(lambda: event.stream.run(event.position))

    def use(self):
        _current.streams[_current.device] = self
        return self

    def __enter__(self):
        _current.entered.append(self.use())
        return self

    def __exit__(self, *_):
        """As in CuPy, this goes back to the enclosing ``with``, whatever ``use`` has chosen."""
        _current.entered.pop()
        (_current.entered or [Stream.null])[-1].use()


class Event:
    def __init__(self, disable_timing=False):
        pass

    def synchronize(self):
        self.stream.synchronize()


def get_current_stream():
    return _current.streams.get(_current.device, Stream.null)


class Device:
    def __init__(self, device):
        self.id = device

    @property
    def attributes(self):
        gpu = state.gpus[self.id]
        return {
            "MaxSharedMemoryPerBlockOptin": gpu.shared,
            "MultiProcessorCount": gpu.multiprocessors,
        }

    def __enter__(self):
        self.before, _current.device = _current.device, self.id

    def __exit__(self, *_):
        _current.device = self.before


class Memory:
    """Outside the pool: freeing it waits for the device, so it is never spoilt."""

    def __init__(self, size):
        if size + sum(len(m.bytes) for m in state.allocations) > state.capacity:
            raise MemoryError(f"Out of memory allocating {size:,} bytes")
        self.bytes, self.device_id, self.users = _bytes(size), _current.device, set()
        state.allocations.add(self)


class _Pooled(Memory):
    """The pool may hand it out again at once, to later work on the stream that asked for it."""

    def __init__(self, size):
        super().__init__(size)
        weakref.finalize(
            self, self._free, self.bytes, get_current_stream(), self.users
        ).atexit = False

    @staticmethod
    def _free(memory, home, users):
        home.queue.append(lambda: memory[: 2**26].fill(SPOILT))
        home.sent += 1
        if users - {home}:
            home.run(home.sent)


class UnownedMemory:
    def __init__(self, ptr, size, owner, device_id=-1):
        self.bytes = np.ctypeslib.as_array((ctypes.c_uint8 * size).from_address(ptr))
        self.owner, self.device_id = owner, device_id
        real = _allocation_at(ptr)
        self.users = real.users if real else set()
        # Work that is put off must not touch memory that the host has given back.
        self.bytes = np.asarray(_Keeping(self.bytes, real.bytes if real else owner))


class _Keeping:
    def __init__(self, array, kept):
        self.__array_interface__, self.kept = array.__array_interface__, kept


def _allocation_at(ptr):
    return next(
        (m for m in state.allocations if 0 <= ptr - m.bytes.ctypes.data < len(m.bytes)), None
    )


class MemoryPointer:
    def __init__(self, mem, offset):
        self.mem, self.ptr = mem, mem.bytes.ctypes.data + offset


class _Pinned(bytearray):
    """The pool of pinned memory knows nothing of streams: it is spoilt as soon as it is dropped."""

    def __del__(self):
        np.frombuffer(self, np.uint8).fill(SPOILT)


def _weak(host):
    """A view that does not keep pinned memory alive. Other memory is staged at once."""
    if not isinstance(host.base, _Pinned):
        return None
    alive = weakref.ref(host.base)

    def view():
        if alive() is None:
            raise DeviceError("pinned memory was dropped before its copy ran")
        return np.ndarray(shape, dtype, alive())

    shape, dtype = host.shape, host.dtype
    return view


class ndarray:
    """Not a NumPy array, so that host code cannot read it by mistake."""

    def __init__(self, shape, dtype=float, memptr=None, strides=None):
        size = int(np.prod(shape, dtype=object)) * np.dtype(dtype).itemsize
        if memptr is None:
            memptr = (
                _current.allocator(size) if _current.allocator else MemoryPointer(_Pooled(size), 0)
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
        view, source = self._view, _weak(arr) or arr.copy().view
        (stream or get_current_stream()).put(lambda: np.copyto(view, source()), self)

    def get(self, out=None, blocking=True):
        out = np.empty(self.shape, self.dtype) if out is None else out
        assert (out.shape, out.dtype) == (self.shape, self.dtype)
        view, target = self._view, _weak(out) or out.view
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
        self.code, self.name, self.device, self._shared = code, name, _current.device, 48 * 1024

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
        if self.device != _current.device:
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
    before, _current.allocator = _current.allocator, allocator
    try:
        yield
    finally:
        _current.allocator = before


def _pointer_attributes(ptr):
    memory = _allocation_at(ptr)
    return SimpleNamespace(device=memory.device_id if memory else 0)


reset("sm_80")
Stream.null = Stream(null=True)
cuda = SimpleNamespace(
    Device=Device, Event=Event, Stream=Stream, Memory=Memory, MemoryPointer=MemoryPointer,
    UnownedMemory=UnownedMemory, get_current_stream=get_current_stream,
    using_allocator=using_allocator,
    alloc_pinned_memory=lambda size: _Pinned(size),
    get_elapsed_time=lambda start_event, end_event: float("nan"),  # An emulator has no GPU times.
    nvrtc=SimpleNamespace(getVersion=lambda: (13, 0)),
    runtime=SimpleNamespace(
        getDeviceCount=lambda: len(state.gpus),
        getDevice=lambda: _current.device,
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
