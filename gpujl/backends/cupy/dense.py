"""Dense matrices: their entries from a kernel, and their products from cuBLAS or matmul.cu."""

from functools import cache
from typing import Any

import cupy
import numpy as np

from gpujl.arrays import Csr, DeviceView
from gpujl.arrays.dtypes import FLOAT32, FLOAT64, result_dtype
from gpujl.backends import dense as products
from gpujl.backends.cuda import dense as steps
from gpujl.backends.cuda import memory, staging
from gpujl.backends.cupy import library
from gpujl.backends.cupy.launch import Launch, blocks_for
from gpujl.backends.cupy.sources import variant
from gpujl.backends.protocol import Run, RunCsr
from gpujl.maps import LinearMap

_SIDE = 64  # Of the outputs that a block of matmul.cu owns.
_FACTORS = {dtype: np.array([0, 1], dtype) for dtype in (FLOAT32, FLOAT64)}


def _fill(m: LinearMap, first: int, block: DeviceView) -> None:
    launch = Launch(variant("dense", Y=block.dtype), first=first, **steps.matrix_arguments(m))
    launch(blocks_for(len(block) * m.out_dim), block, block)


@cache
def _cublas() -> Any:
    try:
        from cupy_backends.cuda.libs import cublas
    except ImportError:
        return None
    return cublas


def _leading(a: DeviceView) -> int:
    return a.strides[0] // a.dtype.itemsize if len(a) > 1 else a.shape[1]


def _matmul(a: DeviceView, b: DeviceView, out: DeviceView, add: bool) -> None:
    (rows, inner), columns, size = a.shape, b.shape[1], b.dtype.itemsize
    if not _cublas() or rows >= 2**31 or memory.is_captured(a.stream):
        launch = Launch(variant("matmul", T=b.dtype), **steps.matmul_arguments(b, add))
        return launch(-(-rows // _SIDE) * -(-columns // _SIDE), a, out)
    # To cuBLAS each matrix is its transpose, so it is asked for b' a'.
    flipped, zero = not staging.has_rows(b), _FACTORS[b.dtype].ctypes.data
    shapes = int(flipped), 0, columns, rows, inner
    factors = zero + size, b.address, _leading(b.T if flipped else b), a.address, _leading(a)
    result = zero + size * add, out.address, _leading(out)
    with library.using(a.stream):
        gemm = _cublas().sgemm if size == 4 else _cublas().dgemm
        gemm(cupy.cuda.device.get_cublas_handle(), *shapes, *factors, *result)


ALGEBRA = steps.algebra(library, _fill, _matmul)


def plan_dense(m: LinearMap, given: np.dtype) -> Run[DeviceView]:
    return products.plan(ALGEBRA, m, given)


def plan_dense_csr(m: LinearMap, given: np.dtype) -> RunCsr[DeviceView]:
    dtype = result_dtype(given)

    def run(x: Csr[DeviceView], sums: DeviceView) -> None:
        launch = Launch(
            variant("dense_csr", X=dtype, Index=x.indptr.dtype), **steps.matrix_arguments(m)
        )
        launch(blocks_for(len(x) * m.out_dim), x, sums)

    return staging.staged_csr(library, dtype, run, FLOAT64, products.plan_finish(ALGEBRA, m))
