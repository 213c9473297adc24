"""Host rows through the device in chunks, by way of pinned memory, on streams in turn."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import cycle

import cupy
import numpy as np

from gpujl.arrays import Csr, DeviceView, sparse
from gpujl.arrays.dtypes import result_dtype
from gpujl.backends.cuda import memory, streams
from gpujl.backends.cupy import library

CHUNK = 2**23


@dataclass
class _Flight:
    """A chunk under way. Its pinned buffers must outlive their copies; the last is the result."""

    stream: int
    rows: slice
    buffers: list[np.ndarray] = field(default_factory=list)

    def room(self, shape: tuple[int, ...], dtype: np.dtype) -> DeviceView:
        like = DeviceView(0, (), (), dtype, None, self.stream, library.current_device())
        pinned = cupy.cuda.alloc_pinned_memory(max(1, math.prod(shape)) * dtype.itemsize)
        self.buffers.append(np.ndarray(shape, dtype, buffer=pinned))
        return memory.scratch(library, like, shape, dtype)

    def move(self, to: int, source: int) -> None:
        runtime = cupy.cuda.runtime
        runtime.memcpyAsync(to, source, self.buffers[-1].nbytes, runtime.memcpyDefault, self.stream)

    def send(self, host: np.ndarray, dtype: np.dtype) -> DeviceView:
        view = self.room(host.shape, dtype)
        self.buffers[-1][...] = host
        self.move(view.address, self.buffers[-1].ctypes.data)
        return view


def from_host(
    run: Callable[[DeviceView | Csr[DeviceView], DeviceView], object],
    x: np.ndarray | Csr[np.ndarray],
    out: np.ndarray,
) -> None:
    lanes, dtype = library.own_streams(library.current_device())[1:], result_dtype(x.dtype)
    flights: deque[_Flight] = deque()

    def land() -> None:
        streams.wait(flights[0].stream)
        out[flights[0].rows] = flights[0].buffers[-1]
        flights.popleft()

    try:
        for rows, lane in zip(sparse.row_runs(x, out.shape[1], CHUNK), cycle(lanes)):
            if len(flights) == len(lanes):
                land()
            flights.append(flight := _Flight(lane.ptr, rows))
            source = sparse.sent(x[rows], flight.send, dtype)
            run(source, target := flight.room(out[rows].shape, out.dtype))
            flight.move(flight.buffers[-1].ctypes.data, target.address)
        while flights:
            land()
    finally:
        for flight in flights:
            streams.wait(flight.stream)
