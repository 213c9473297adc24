"""Every operator, composed of the kernels. Each works on a copy of some rows in the sum's type."""

from collections.abc import Iterator
from typing import Any, get_args

import numpy as np

from gpujl.backends import blocks
from gpujl.backends.arrays import Array, Csr, spans, sum_dtype
from gpujl.backends.numba import kernels
from gpujl.backends.numba.driver import THREADS, assign, launch, resident, scratch, zeros
from gpujl.backends.operators import Dense, Distribution, Hadamard, Hashed, Sampled, Signs

_COPIED = 2**26


def _copies(
    x: Array, out: Array, width: int, widest: int, key: np.uint64 | None = None, dtype: Any = None
) -> Iterator[tuple[Array, Array]]:
    """``D x`` padded to ``width``, and its part of ``out``, in runs that ``widest`` allows."""
    for rows in spans(x.shape[0], _COPIED // widest):
        work = scratch((rows.stop - rows.start, width), dtype or sum_dtype(out.dtype))
        yield assign(work, x[rows], 1, key), out[rows]


def _fwht(work: Array) -> Array:
    flat, bits = work.reshape(-1), work.shape[1].bit_length() - 1
    tiles = -(-flat.size // 2**kernels.TILE_BITS)
    launch(
        kernels.LOW_STAGES[work.dtype.itemsize], tiles * THREADS, flat, min(bits, kernels.TILE_BITS)
    )
    for bit in range(kernels.TILE_BITS, bits):
        launch(kernels.high_stage, flat.size // 2, flat, bit)
    return work


def signs(op: Signs, x: Array, out: Array) -> None:
    assign(out, x, 1, op.key)


def hadamard(op: Hadamard, x: Array, out: Array) -> None:
    for work, target in _copies(x, out, op.in_dim, op.in_dim, op.key):
        assign(target, _fwht(work), op.scale)


def _sample(op: Sampled, mixed: Array, y: Array) -> None:
    columns = resident(op, "columns", lambda: op.columns)
    weights = resident(op, y.dtype, lambda: op.weights.astype(y.dtype))
    launch(kernels.sample, y.size, mixed, y, columns, weights, op.adjoint)


def sampled(op: Sampled, x: Array, out: Array) -> None:
    for work, target in _copies(x, out, 2**op.bits, 2**op.bits, op.key):
        _sample(op, _fwht(work), sums := zeros(target.shape, work.dtype))
        assign(target, sums, op.scale)


def sampled_adjoint(op: Sampled, y: Array, out: Array) -> None:
    for values, target in _copies(y, out, op.out_dim, 2**op.bits):
        _sample(op, work := zeros((values.shape[0], 2**op.bits), values.dtype), values)
        assign(target, _fwht(work), op.scale, op.key)


def hashed(op: Hashed, x: Array, out: Array) -> None:
    table = resident(op, "blocks", lambda: op.blocks)
    for work, target in _copies(x, out, op.takes, max(op.in_dim, op.out_dim)):
        sums = zeros(target.shape, work.dtype)
        if op.adjoint:
            launch(kernels.hashed_adjoint, sums.size, work, sums, table)
        else:
            launch(kernels.hashed, sums.shape[0] * op.nnz, work, sums, table)
        assign(target, sums, op.scale)


def hashed_csr(op: Hashed, x: Csr, out: Array) -> None:
    table, sums = resident(op, "blocks", lambda: op.blocks), zeros(out.shape, sum_dtype(out.dtype))
    arrays = x.data, x.indices, x.indptr
    launch(kernels.hashed_csr, x.shape[0] * op.nnz, *arrays, sums, table, sums.dtype.type(1))
    assign(out, sums, op.scale)


def densify(x: Csr, dtype: np.dtype) -> Array:
    rows = zeros(x.shape, sum_dtype(dtype))
    launch(kernels.densify, x.shape[0], x.data, x.indices, x.indptr, rows)
    return rows


def _matrix(op: Dense) -> tuple[int, np.uint64]:
    return get_args(Distribution).index(op.distribution), op.key


def _mixed(op: Dense, y: Array) -> Array:
    """``y`` times Orthogonal's factor, without the scale."""
    from gpujl.backends.cpu.entries import entries

    if not op.orthonormal:
        return y
    factor = resident(op, "mixing", lambda: blocks.mixing(op, entries) / op.scale)
    launch(kernels.product, y.size, y, factor, result := zeros(y.shape, y.dtype), op.adjoint)
    return result


def dense(op: Dense, x: Array, out: Array) -> None:
    dtype = np.dtype(np.float64) if op.orthonormal else sum_dtype(out.dtype)
    for work, target in _copies(x, out, op.takes, max(op.in_dim, op.out_dim), dtype=dtype):
        work, sums = _mixed(op, work) if op.adjoint else work, zeros(target.shape, dtype)
        for part in spans(op.in_dim, blocks.BLOCK // op.out_dim):
            block = scratch((part.stop - part.start, op.out_dim), dtype)
            launch(kernels.dense_block, block.size, block, part.start, *_matrix(op))
            source, total = (work, sums[:, part]) if op.adjoint else (work[:, part], sums)
            launch(kernels.product, total.size, source, block, total, op.adjoint)
        assign(target, sums if op.adjoint else _mixed(op, sums), op.scale)


def dense_csr(op: Dense, x: Csr, out: Array) -> None:
    sums = zeros(out.shape, np.dtype(np.float64))
    launch(kernels.dense_csr, sums.size, x.data, x.indices, x.indptr, sums, *_matrix(op))
    assign(out, _mixed(op, sums), op.scale)
