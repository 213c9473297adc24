"""Giving kernels arrays that they can take: copies of odd layouts, and chunks of host data."""

from collections import deque
from collections.abc import Callable
from functools import wraps
from itertools import cycle
from typing import Any, TypeVar

import numpy as np

from gpujl.backends.arrays import Array, Csr, row_runs, spans
from gpujl.backends.cupy import driver

Op = TypeVar("Op")
_DEVICE_CHUNK = 2**26  # Elements copied at a time on the device.
_HOST_CHUNK = 2**23
_LAUNCH = 2**36  # Elements in a launch: no kernel then needs 2^31 blocks.


def stride(a: Array) -> int:
    return a.strides[0] // a.dtype.itemsize if a.shape[0] > 1 else a.shape[1]


def has_rows(a: Array) -> bool:
    """Whether each row is contiguous. Kernels deal with rows that are not 16-byte aligned."""
    size = a.dtype.itemsize
    return (a.strides[1] == size or a.shape[1] == 1) and a.strides[0] % size == 0


def is_flat(a: Array) -> bool:
    return has_rows(a) and stride(a) == a.shape[1] and driver.address(a) % 16 == 0


def staged(
    takes: Callable[[Array], bool],
) -> Callable[[Callable[[Op, Any, Array], None]], Callable[[Op, Any, Array], None]]:
    """Let a launcher that ``takes`` only some layouts, and only the result's type, take any."""

    def decorate(launcher: Callable[[Op, Any, Array], None]) -> Callable[[Op, Any, Array], None]:
        @wraps(launcher)
        def launch(op: Op, x: Any, out: Array) -> None:
            sparse = isinstance(x, Csr)
            direct_in, direct_out = sparse or (x.dtype == out.dtype and takes(x)), takes(out)
            width = max(out.shape[1], 64 if sparse else x.shape[1])
            size = _LAUNCH if direct_in and direct_out else _DEVICE_CHUNK
            # Runs of 8 rows keep a flat array's chunks aligned.
            for rows in spans(out.shape[0], size // width // 8 * 8):
                source, target = x[rows], out[rows]
                if not direct_out:
                    target = driver.cupy.empty(target.shape, out.dtype)
                if not direct_in:
                    in_place = getattr(op, "in_place", False)
                    source = target if in_place else driver.cupy.empty(source.shape, out.dtype)
                    source[...] = x[rows]
                launcher(op, source, target)
                if not direct_out:
                    out[rows] = target

        return launch

    return decorate


def csr_arguments(x: Csr, dtype: np.dtype) -> tuple[tuple[np.dtype, np.dtype], list[Array]]:
    """A CSR kernel's template arguments and its three arrays."""
    index = x.indices.dtype if x.indices.dtype == x.indptr.dtype else np.dtype(np.int64)
    parts = (x.data, dtype), (x.indices, index), (x.indptr, index)
    return (dtype, index), [a.astype(kind, order="C", copy=False) for a, kind in parts]


def from_host(run: Callable[[Any, Array], None], x: Any, out: np.ndarray) -> None:
    """Send host rows through ``run`` in chunks, by way of pinned memory, on streams in turn."""
    streams = driver.transfer_streams()
    flights: deque[tuple[Any, slice, list[np.ndarray]]] = deque()

    def land() -> None:
        stream, rows, buffers = flights[0]
        stream.synchronize()
        out[rows] = buffers[-1]
        flights.popleft()

    def send(host: np.ndarray, dtype: Any) -> Array:
        buffer = driver.pinned(host.shape, np.dtype(dtype))
        flights[-1][2].append(buffer)  # It must outlive the copy.
        buffer[...] = host
        array = driver.cupy.empty(host.shape, dtype)
        array.set(buffer)
        return array

    try:
        for rows, stream in zip(row_runs(x, out.shape[1], _HOST_CHUNK), cycle(streams)):
            if len(flights) == len(streams):
                land()
            flights.append((stream, rows, []))
            with driver.using(stream):
                source = (
                    x[rows].sent(send, out.dtype)
                    if isinstance(x, Csr)
                    else send(x[rows], out.dtype)
                )
                target = driver.cupy.empty(out[rows].shape, out.dtype)
                run(source, target)
                flights[-1][2].append(driver.pinned(target.shape, out.dtype))
                target.get(out=flights[-1][2][-1], blocking=False)
        while flights:
            land()
    finally:
        for stream, _, _ in flights:
            stream.synchronize()
