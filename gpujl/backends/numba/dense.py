"""Dense matrices: their entries, and a plain product."""

import math
from typing import Any

import numpy as np
from numba import cuda

from gpujl.arrays import Csr, DeviceView
from gpujl.arrays.dtypes import FLOAT64, result_dtype, sum_dtype
from gpujl.backends import dense as products
from gpujl.backends.cuda import dense as steps
from gpujl.backends.cuda import staging
from gpujl.backends.numba import library
from gpujl.backends.numba.butterflies import mix
from gpujl.backends.numba.launch import Launch, Pointer, blocks_for, device_function
from gpujl.backends.protocol import Run, RunCsr
from gpujl.maps import LinearMap


@device_function
def _entry(distribution: int, key: np.uint64, column: int, i: int) -> float:
    bits = mix(mix(key, np.uint64(column)), np.uint64(i))
    high, low = np.int64(bits >> np.uint64(32)), np.int64(bits & np.uint64(0xFFFFFFFF))
    if distribution == 0:
        angle = math.pi * ((low + 0.5) / 2.0**32 - 0.5)
        return math.sqrt(-2 * math.log((high + 0.5) / 2.0**32)) * math.sin(angle)
    if distribution == 1:
        return -1.0 if high >> 31 else 1.0
    sixth = high * 6 >> 32
    return 1.0 if sixth == 0 else -1.0 if sixth == 1 else 0.0


def _dense(y: Pointer, rows: int, first: int, out_dim: int, distribution: int, key: Any) -> None:
    for item in range(cuda.grid(1), rows * out_dim, cuda.gridsize(1)):
        y[item] = _entry(distribution, key, first + item // out_dim, item % out_dim)


def _dense_csr(
    data: Pointer,
    indices: Pointer,
    indptr: Pointer,
    y: Pointer,
    y_stride: int,
    rows: int,
    out_dim: int,
    distribution: int,
    key: np.uint64,
) -> None:
    for item in range(cuda.grid(1), rows * out_dim, cuda.gridsize(1)):
        r, i, total = item // out_dim, item % out_dim, 0.0
        for t in range(indptr[r], indptr[r + 1]):
            total += data[t] * _entry(distribution, key, indices[t], i)
        y[r * y_stride + i] = total


def _matmul_kernel(
    x: Pointer,
    x_stride: int,
    y: Pointer,
    y_stride: int,
    rows: int,
    matrix: Pointer,
    row_step: int,
    column_step: int,
    inner: int,
    columns: int,
    adds: int,
) -> None:
    for item in range(cuda.grid(1), rows * columns, cuda.gridsize(1)):
        r, i = item // columns, item % columns
        total = x[r * x_stride] * matrix[i * column_step]
        for j in range(1, inner):
            total += x[r * x_stride + j] * matrix[j * row_step + i * column_step]
        y[r * y_stride + i] = y[r * y_stride + i] + total if adds else total


def _fill(m: LinearMap, first: int, block: DeviceView) -> None:
    launch = Launch(_dense, first=first, **steps.matrix_arguments(m))
    launch(blocks_for(len(block) * m.out_dim), block.stream, y=block, rows=len(block))


def _matmul(a: DeviceView, b: DeviceView, out: DeviceView, add: bool) -> None:
    launch = Launch(_matmul_kernel, **steps.matmul_arguments(b, add))
    launch.on_rows(blocks_for(len(a) * b.shape[1]), a, out)


ALGEBRA = steps.algebra(library, _fill, _matmul)


def plan_dense(m: LinearMap, given: np.dtype) -> Run[DeviceView]:
    return products.plan(ALGEBRA, m, given)


def plan_dense_csr(m: LinearMap, given: np.dtype) -> RunCsr[DeviceView]:
    def run(x: Csr[DeviceView], sums: DeviceView) -> None:
        Launch(_dense_csr, **steps.matrix_arguments(m)).on_csr(
            blocks_for(len(x) * m.out_dim), x, sums
        )

    dtype, finish = sum_dtype(result_dtype(given)), products.plan_finish(ALGEBRA, m)
    return staging.staged_csr(library, dtype, run, FLOAT64, finish)
