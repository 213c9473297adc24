"""Numba CUDA's memory. This module is the back end's ``Library``."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from numba import cuda

from gpujl import _checks
from gpujl.arrays import Csr, DeviceView, sparse
from gpujl.arrays.device import describe
from gpujl.arrays.dtypes import result_dtype, sum_dtype
from gpujl.arrays.layout import CHUNK
from gpujl.backends.cuda import driver, memory, streams
from gpujl.backends.numba.launch import (
    SIMULATED,
    Launch,
    Pointer,
    blocks_for,
    current_device,
    device_function,
    stream_object,
)
from gpujl.backends.protocol import Unusable


@contextmanager
def _row_stack() -> Iterator[None]:
    """numba-cuda 0.30 names ``np.row_stack`` when it first compiles, and NumPy 2.5 has none."""
    if lacking := not hasattr(np, "row_stack"):
        vars(np)["row_stack"] = lambda arrays: np.vstack(arrays)
    try:
        yield
    finally:
        if lacking:
            del vars(np)["row_stack"]


def _trial(a: Any) -> None:
    a[0] = 1


def check() -> None:
    if SIMULATED:
        return
    cure = _checks.install_hint(f"numba-{driver.fitting_extra()}")
    if not driver.version():
        raise RuntimeError("there is no CUDA driver")
    if getattr(cuda, "implementation", None) != "NVIDIA":
        raise Unusable(f"Numba's built-in CUDA target is not supported, only numba-cuda: {cure}")
    from cuda import bindings
    from cuda.bindings import nvjitlink, nvrtc

    compiler = nvrtc.nvrtcVersion()[1:]
    if cause := driver.mismatch(max(compiler[0], int(bindings.__version__.split(".")[0])), 0):
        raise Unusable(f"{cause}: in a new environment, {cure}")
    if not cuda.is_available():
        raise RuntimeError("Numba finds no CUDA device or NVVM library")
    try:
        with memory.beside_capture(), _row_stack():
            cuda.jit("void(float32[:])")(_trial)
    except Exception as error:
        linker = ".".join(map(str, nvjitlink.version()))
        cause = next(iter(str(error).strip().splitlines()), type(error).__name__)
        raise Unusable(
            f"it cannot compile and link a kernel ({cause}). NVVM must be of the same major "
            f"version as nvJitLink, here {linker}, and no newer: {cure}"
        ) from error


def device_name() -> str:
    name = "simulator" if SIMULATED else cuda.get_current_device().name
    return name.decode() if isinstance(name, bytes) else name


def _view(array: Any) -> DeviceView:
    view = describe(array)
    view.device = current_device()
    return view


def empty(shape: tuple[int, ...], dtype: np.dtype, stream: int = 0) -> DeviceView:
    if dtype.name == "bfloat16":
        raise TypeError("Numba's arrays cannot hold bfloat16: pass out=, or install CuPy")
    return _view(cuda.device_array(shape, dtype, stream=stream_object(stream)))


def allocate(size: int, stream: int) -> DeviceView:
    return empty((size,), memory.BYTE, stream)  # Freeing it waits for the device.


@cache
def _own_stream(device: int) -> Any:
    return cuda.stream()


def upload(host: np.ndarray) -> DeviceView:
    stream = _own_stream(current_device())
    view = _view(cuda.to_device(host.reshape(-1).view(memory.BYTE), stream=stream))
    stream.synchronize()
    view.stream = 0
    return memory.shaped(view, host.shape, host.dtype)


def download(view: DeviceView) -> np.ndarray:
    if not SIMULATED:
        return streams.download(view)
    return np.ndarray(
        view.shape, view.dtype, bytearray(ctypes.string_at(view.address, view.nbytes))
    )


def clear(view: DeviceView) -> None:
    if SIMULATED:
        ctypes.memset(view.address, 0, view.nbytes)
    else:
        streams.clear(view)


@device_function
def _same(value: Any) -> Any:
    return value


@device_function
def _from_bfloat16(bits: Any) -> Any:
    return np.uint32(np.uint32(bits) << np.uint32(16)).view(np.float32)


@device_function
def _to_bfloat16(value: Any) -> Any:
    bits = np.int64(np.float32(value).view(np.uint32))
    return np.uint16(0x7FFF if value != value else (bits + 0x7FFF + (bits >> 16 & 1)) >> 16)


@cache
def conversions(dtype: np.dtype) -> tuple[Any, Any]:
    """Device functions from an element to a number, and back."""
    if dtype.name == "bfloat16":
        return _from_bfloat16, _to_bfloat16
    return (device_function(lambda half: np.float32(half)) if dtype == np.float16 else _same), _same


@cache
def _copy_kernel(given: np.dtype, dtype: np.dtype) -> Callable[..., None]:
    read, write = conversions(given)[0], conversions(dtype)[1]

    def copy(
        x: Pointer,
        x_stride: int,
        y: Pointer,
        y_stride: int,
        rows: int,
        width: int,
        x_step: int,
        y_step: int,
        scale: Any,
    ) -> None:
        for item in range(cuda.grid(1), rows * width, cuda.gridsize(1)):
            r, j = item // width, item % width
            y[r * y_stride + j * y_step] = write(scale * read(x[r * x_stride + j * x_step]))

    return copy


def copy(x: DeviceView, out: DeviceView, scale: float = 1.0) -> None:
    x_step, y_step = (a.strides[1] // a.dtype.itemsize for a in (x, out))
    kind = np.promote_types(sum_dtype(result_dtype(x.dtype)), sum_dtype(out.dtype)).type
    factor = 1 if out.dtype.kind in "biu" else kind(scale)
    kernel = _copy_kernel(x.dtype, out.dtype)
    launch = Launch(kernel, width=x.shape[1], x_step=x_step, y_step=y_step, scale=factor)
    launch.on_rows(blocks_for(x.shape[0] * x.shape[1]), x, out)


def from_host(
    run: Callable[[DeviceView | Csr[DeviceView], DeviceView], object],
    x: np.ndarray | Csr[np.ndarray],
    out: np.ndarray,
) -> None:
    def send(host: np.ndarray, dtype: np.dtype) -> DeviceView:
        return upload(np.ascontiguousarray(host, dtype))

    for rows in sparse.row_runs(x, out.shape[1], 4 * CHUNK):
        target = memory.shaped(allocate(out[rows].nbytes, 0), out[rows].shape, out.dtype)
        run(sparse.sent(x[rows], send, result_dtype(x.dtype)), target)
        out[rows] = download(target)
