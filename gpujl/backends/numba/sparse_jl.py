"""Sparse JL, in the type of the sums. A thread owns one block of one row's outputs: no atomics."""

from typing import Any

import numpy as np
from numba import cuda

from gpujl.arrays import Csr, DeviceView
from gpujl.arrays.dtypes import result_dtype, sum_dtype
from gpujl.backends.cuda import memory, staging
from gpujl.backends.numba import library
from gpujl.backends.numba.butterflies import mix
from gpujl.backends.numba.launch import Launch, Pointer, blocks_for, device_function
from gpujl.backends.protocol import Run, RunCsr
from gpujl.maps import LinearMap, sparse_jl


@device_function
def _signed_entry(blocks: Pointer, s: int, column: int, value: Any) -> tuple[Any, Any]:
    """The output of a column's entry in block s, and ``value`` with that entry's sign."""
    bits = mix(blocks[3 * s], np.uint64(column))
    place = blocks[3 * s + 1] + ((bits >> np.uint64(32)) * blocks[3 * s + 2] >> np.uint64(32))
    return np.int64(place), -value if bits & np.uint64(1) else value


@device_function
def _scale_block(y: Pointer, at: int, blocks: Pointer, s: int, scale: Any) -> None:
    """A scale of 0 clears it."""
    first = at + np.int64(blocks[3 * s + 1])
    for i in range(first, first + np.int64(blocks[3 * s + 2])):
        y[i] = scale * y[i] if scale else scale


def _sparse_jl(
    x: Pointer,
    x_stride: int,
    y: Pointer,
    y_stride: int,
    rows: int,
    width: int,
    blocks: Pointer,
    nnz: int,
    scale: Any,
) -> None:
    for item in range(cuda.grid(1), rows * nnz, cuda.gridsize(1)):
        r, s = item // nnz, item % nnz
        _scale_block(y, r * y_stride, blocks, s, scale - scale)
        for j in range(width):
            i, term = _signed_entry(blocks, s, j, x[r * x_stride + j])
            y[r * y_stride + i] += term
        _scale_block(y, r * y_stride, blocks, s, scale)


def _sparse_jl_adjoint(
    x: Pointer,
    x_stride: int,
    y: Pointer,
    y_stride: int,
    rows: int,
    width: int,
    blocks: Pointer,
    nnz: int,
    scale: Any,
) -> None:
    for item in range(cuda.grid(1), rows * width, cuda.gridsize(1)):
        r, j, total = item // width, item % width, scale - scale
        for s in range(nnz):
            i, sign = _signed_entry(blocks, s, j, scale / scale)
            total += sign * x[r * x_stride + i]
        y[r * y_stride + j] = scale * total


def _sparse_jl_csr(
    data: Pointer,
    indices: Pointer,
    indptr: Pointer,
    y: Pointer,
    y_stride: int,
    rows: int,
    blocks: Pointer,
    nnz: int,
    scale: Any,
) -> None:
    for item in range(cuda.grid(1), rows * nnz, cuda.gridsize(1)):
        r, s = item // nnz, item % nnz
        _scale_block(y, r * y_stride, blocks, s, scale - scale)
        for t in range(indptr[r], indptr[r + 1]):
            i, term = _signed_entry(blocks, s, indices[t], data[t])
            y[r * y_stride + i] += term
        _scale_block(y, r * y_stride, blocks, s, scale)


def _densify(
    data: Pointer, indices: Pointer, indptr: Pointer, y: Pointer, y_stride: int, rows: int
) -> None:
    for r in range(cuda.grid(1), rows, cuda.gridsize(1)):
        for t in range(indptr[r], indptr[r + 1]):
            y[r * y_stride + indices[t]] += data[t]


def _matrix(m: LinearMap, dtype: np.dtype) -> dict[str, Any]:
    blocks = memory.table(library, m._replace(adjoint=False), lambda: sparse_jl.blocks(m))
    return {"blocks": blocks, "nnz": len(blocks), "scale": dtype.type(sparse_jl.scale(m))}


def plan_sparse_jl(m: LinearMap, given: np.dtype) -> Run[DeviceView]:
    dtype = sum_dtype(result_dtype(given))
    kernel, items = (_sparse_jl_adjoint, m.in_dim) if m.adjoint else (_sparse_jl, sparse_jl.nnz(m))
    launch = Launch(kernel, width=m.in_dim, **_matrix(m, dtype))
    return staging.staged(
        library, m, dtype, lambda x, y: launch.on_rows(blocks_for(x.shape[0] * items), x, y)
    )


def plan_sparse_jl_csr(m: LinearMap, given: np.dtype) -> RunCsr[DeviceView]:
    matrix = _matrix(m, dtype := sum_dtype(result_dtype(given)))

    def run(x: Csr[DeviceView], out: DeviceView) -> None:
        Launch(_sparse_jl_csr, **matrix).on_csr(blocks_for(len(x) * matrix["nnz"]), x, out)

    return staging.staged_csr(library, dtype, run, dtype)


def densify(x: Csr[DeviceView], dtype: np.dtype) -> DeviceView:
    """In the type of the sums, which every plan of this back end converts if it must."""
    x = staging.plain_csr(library, x, sum_dtype(dtype))
    library.clear(rows := memory.scratch(library, x.data, (len(x), x.shape[-1]), sum_dtype(dtype)))
    Launch(_densify).on_csr(blocks_for(len(x)), x, rows)
    return rows
