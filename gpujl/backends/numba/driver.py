"""Memory, streams and launches through Numba CUDA.

Arrays are held as ``Foreign`` views until a launch: slicing Numba's own takes time per row.
"""

import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import numpy as np
from numba import cuda

from gpujl.backends import foreign
from gpujl.backends.arrays import (
    CHUNK,
    Array,
    Csr,
    by_rows,
    extent,
    result_dtype,
    row_runs,
    sum_dtype,
)
from gpujl.backends.numba import kernels
from gpujl.backends.operators import Operator

THREADS = 256
_MOST_BLOCKS = 2**16
_stream: ContextVar[Any] = ContextVar("gpujl_numba_stream", default=0)

# Small batches have small grids; there is nothing for the user to mend.
warnings.filterwarnings("ignore", message=r".*Grid size \d+ will likely result in GPU under-util")


def check() -> None:
    if not cuda.is_available():
        raise RuntimeError("Numba finds no CUDA driver, device or NVVM library")


def device_name() -> str:
    name = cuda.get_current_device().name
    return name.decode() if isinstance(name, bytes) else name


def _native(view: foreign.Foreign) -> Any:
    """With no stream of its own, the array is never waited for at a launch."""
    interface = replace(view, stream=None).__cuda_array_interface__
    return cuda.from_cuda_array_interface(interface, view.owner, sync=False)


def launch(kernel: Any, items: int, *args: Any) -> None:
    args = tuple(_native(a) if isinstance(a, foreign.Foreign) else a for a in args)
    kernel[min(_MOST_BLOCKS, -(-items // THREADS)), THREADS, _stream.get()](*args)


def scratch(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    return foreign.describe(cuda.device_array(shape, dtype))


def zeros(shape: tuple[int, int], dtype: np.dtype) -> Array:
    array = scratch(shape, dtype)
    launch(kernels.clear, array.size, array.reshape(-1))
    return array


def assign(out: Array, x: Array, scale: float = 1, key: np.uint64 | None = None) -> Array:
    """``out = scale * D x``, cut or padded to out's width."""
    factor = np.promote_types(sum_dtype(result_dtype(x.dtype)), out.dtype).type(scale)
    launch(kernels.signs, out.size, x, out, key is not None, np.uint64(key or 0), factor)
    return out


def copy(a: Array) -> Array:
    by_rows(assign, result := scratch(a.shape, result_dtype(a.dtype)), a)
    return result


def resident(op: Operator, name: Hashable, build: Callable[[], np.ndarray]) -> Array:
    """A table of ``op`` on the current device. Its first use waits for the copy."""

    def send() -> Array:
        stream = cuda.stream()
        table = cuda.to_device(np.ascontiguousarray(build()), stream=stream)
        stream.synchronize()
        return foreign.describe(table)

    return op.table(("numba", int(cuda.get_current_device().id), name), send)


def address(a: Array) -> int:
    return a.address


def _as_stream(handle: int | None) -> Any:
    return cuda.external_stream(handle) if handle else 0


def _follow(stream: int | None, other: int | None) -> None:
    if other != stream:
        event = cuda.event(timing=False)
        event.record(_as_stream(other))
        event.wait(_as_stream(stream))


def _device_of(view: foreign.Foreign) -> int | None:
    from cuda.bindings import driver

    if view.device is not None or not view.address:
        return view.device
    ordinal = driver.CUpointer_attribute.CU_POINTER_ATTRIBUTE_DEVICE_ORDINAL
    status, device = driver.cuPointerGetAttribute(ordinal, view.address)
    return None if status else int(device)


@contextmanager
def entered(*arrays: Any) -> Iterator[list[Array]]:
    """Views of device arrays, with the first one's stream made current and the others joined."""
    views, current = [foreign.describe(a) for a in arrays], int(cuda.get_current_device().id)
    for view in views:
        if view.dtype.name == "bfloat16":
            raise TypeError(
                "the numba back end takes no bfloat16 device arrays: use backend='cupy'"
            )
        if (device := _device_of(view)) not in (None, current):
            raise ValueError(
                f"the data is on cuda:{device}, but Numba has bound this thread to cuda:{current}: "
                f"call numba.cuda.select_device({device}) first, or use backend='cupy'"
            )
    main = views[0].stream
    token = _stream.set(_as_stream(main))
    for view in views[1:]:
        _follow(main, view.stream)
    try:
        yield views
    finally:
        _stream.reset(token)
        for view in views[1:]:
            _follow(view.stream, main)


def empty(like: Any, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    return cuda.device_array(shape, dtype, stream=_as_stream(foreign.describe(like).stream))


def download(a: Any) -> np.ndarray:
    """Numba copies only contiguous arrays, so this takes the whole extent and views it."""
    with entered(a) as (view,):
        if view.size == 0:
            return np.empty(view.shape, view.dtype)
        low, high = extent(view.address, view)
        whole = foreign.Foreign(low, (high - low,), (1,), np.dtype(np.uint8), view.owner)
        cuda.synchronize()
        host = _native(whole).copy_to_host()
    return np.ndarray(view.shape, view.dtype, host, view.address - low, view.strides)


def upload(host: np.ndarray, out: Any = None) -> Array:
    sent = cuda.to_device(np.ascontiguousarray(host))
    if out is None:
        return sent
    with entered(out, sent) as (target, source):
        by_rows(assign, target, source)
    return out


def from_host(run: Callable[[Any, Array], None], x: Any, out: np.ndarray) -> None:
    dtype = sum_dtype(out.dtype)  # The host converts 16-bit floats.

    def send(host: np.ndarray, kind: Any) -> Array:
        return foreign.describe(cuda.to_device(np.array(host, kind, order="C")))

    for rows in row_runs(x, out.shape[1], 4 * CHUNK):
        target = scratch(out[rows].shape, dtype)
        run(x[rows].sent(send, dtype) if isinstance(x, Csr) else send(x[rows], dtype), target)
        with np.errstate(over="ignore"):
            out[rows] = target.owner.copy_to_host()


def seconds(call: Callable[[], object]) -> float:
    start, end = cuda.event(), cuda.event()
    start.record()
    call()
    end.record()
    end.synchronize()
    return start.elapsed_time(end) / 1000
