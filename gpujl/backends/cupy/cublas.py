"""Products by cuBLAS."""

from functools import cache
from typing import Any

import cupy
import numpy as np

from gpujl.arrays import DeviceView
from gpujl.backends.cuda import memory, staging
from gpujl.backends.cupy import library

_TYPES = {"float32": 0, "float16": 2, "bfloat16": 14}  # Of cudaDataType.
_COMPUTE_32F, _ANY_ALGORITHM = 68, -1


@cache
def bindings() -> Any:
    try:
        from cupy_backends.cuda.libs import cublas
    except ImportError:
        return None
    return cublas


def takes(a: DeviceView) -> bool:
    """CuPy refuses it during a graph's capture."""
    return bool(bindings()) and len(a) < 2**31 and not memory.is_captured(a.stream)


def _leading(a: DeviceView) -> int:
    return a.strides[0] // a.dtype.itemsize if len(a) > 1 else a.shape[1]


def gemm(a: DeviceView, b: DeviceView, out: DeviceView, add: bool, scale: float = 1) -> None:
    """``out = scale * a @ b``, or ``+=``. For 16-bit operands, ``out`` is float32."""
    flipped, factors = not staging.has_rows(b), np.array([scale, add], out.dtype)
    alpha, beta = factors.ctypes.data, factors[1:].ctypes.data
    # To cuBLAS each matrix is its transpose, so it is asked for b' a'.
    shapes = int(flipped), 0, b.shape[1], *a.shape
    first, second, result = (
        (m.address, _TYPES[m.dtype.name], _leading(m))
        if a.dtype.itemsize == 2
        else (m.address, _leading(m))
        for m in (b.T if flipped else b, a, out)
    )
    call = {2: "gemmEx", 4: "sgemm", 8: "dgemm"}[a.dtype.itemsize]
    more = (_COMPUTE_32F, _ANY_ALGORITHM) if call == "gemmEx" else ()
    with library.using(a.stream):
        handle = cupy.cuda.device.get_cublas_handle()
        getattr(bindings(), call)(handle, *shapes, alpha, *first, *second, beta, *result, *more)
