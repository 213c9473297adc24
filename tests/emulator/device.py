"""The emulated devices, with their streams and memory, under CuPy's names.

Work on a stream is put off until something waits for it, and freed memory is spoilt as early as
CUDA allows. So a missing wait, or a buffer dropped too soon, gives a wrong result.
"""

import ctypes
import threading
import weakref
from collections import deque
from types import SimpleNamespace
from typing import ClassVar

import numpy as np

from emulator import machine
from emulator.machine import DeviceError

SPOILT = 0xFF  # NaN in every float type.


class _Current(threading.local):
    def __init__(self):
        self.device, self.streams, self.entered, self.allocator = 0, {}, [], None


current, state = _Current(), SimpleNamespace()


class CUDARuntimeError(RuntimeError):
    pass


def reset(*gpus):
    """Start afresh with these devices."""
    current.__init__()
    vars(state).update(
        gpus=[machine.GPUS[name] for name in gpus],
        launches=[],
        waited_for=[],  # Streams that the host has waited for.
        allocations=weakref.WeakSet(),
        capacity=2**40,
        hoarded=0,  # Free bytes that the pool keeps for itself.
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
        self.ptr, self.device_id = (0, -1) if null else (id(self), current.device)
        self.queue, self.sent, self.done = deque(), 0, 0
        self.lock = threading.RLock()
        Stream.by_handle[self.ptr] = self

    @classmethod
    def from_external(cls, obj):
        return cls.by_handle[obj.__cuda_stream__()[1]]

    def put(self, work, *arrays):
        if self.device_id not in (-1, current.device):
            raise DeviceError("a stream of another device")
        for a in arrays:
            if a.device.id != current.device:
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
        current.streams[current.device] = self
        return self

    def __enter__(self):
        current.entered.append(self.use())
        return self

    def __exit__(self, *_):
        """As in CuPy, this goes back to the enclosing ``with``, whatever ``use`` has chosen."""
        current.entered.pop()
        (current.entered or [Stream.null])[-1].use()


class Event:
    def __init__(self, disable_timing=False):
        pass

    def synchronize(self):
        self.stream.synchronize()


def get_current_stream():
    return current.streams.get(current.device, Stream.null)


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
        self.before, current.device = current.device, self.id

    def __exit__(self, *_):
        current.device = self.before


class Memory:
    """Outside the pool: freeing it waits for the device, so it is never spoilt."""

    def __init__(self, size):
        free = state.capacity - sum(len(m.bytes) for m in state.allocations)
        if type(self) is Memory and size > free - state.hoarded:
            raise CUDARuntimeError("cudaErrorMemoryAllocation: out of memory")
        if size > free:
            raise MemoryError(f"Out of memory allocating {size:,} bytes")
        self.bytes, self.device_id, self.users = _bytes(size), current.device, set()
        state.allocations.add(self)


class Pooled(Memory):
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
        real = allocation_at(ptr)
        self.users = real.users if real else set()
        # Work that is put off must not touch memory that the host has given back.
        self.bytes = np.asarray(_Keeping(self.bytes, real.bytes if real else owner))


class _Keeping:
    def __init__(self, array, kept):
        self.__array_interface__, self.kept = array.__array_interface__, kept


def allocation_at(ptr):
    return next(
        (m for m in state.allocations if 0 <= ptr - m.bytes.ctypes.data < len(m.bytes)), None
    )


class MemoryPointer:
    def __init__(self, mem, offset):
        self.mem, self.ptr = mem, mem.bytes.ctypes.data + offset


class Pinned(bytearray):
    """The pool of pinned memory knows nothing of streams: it is spoilt as soon as it is dropped."""

    def __del__(self):
        np.frombuffer(self, np.uint8).fill(SPOILT)


def weak(host):
    """A view that does not keep pinned memory alive. Other memory is staged at once."""
    if not isinstance(host.base, Pinned):
        return None
    alive = weakref.ref(host.base)

    def view():
        if alive() is None:
            raise DeviceError("pinned memory was dropped before its copy ran")
        return np.ndarray(shape, dtype, alive())

    shape, dtype = host.shape, host.dtype
    return view


reset("sm_80")
Stream.null = Stream(null=True)
