"""SparseJL's column hash on vectors, and its kernel for sparse rows."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gpujl._threads import run_tasks
from gpujl.backends.arrays import Csr, sum_dtype
from gpujl.backends.cpu import tasks
from gpujl.backends.cpu.jit import Kernel, helper
from gpujl.backends.cpu.rows import SPARE, aligned, move_row, row
from gpujl.backends.cpu.simd import Pointer, add_scattered, at, clear, lanes, start, typed
from gpujl.backends.cpu.vectors import I32, I64, Vectors
from gpujl.backends.operators import Hashed

TILE = 16  # Columns hashed together. Their entries lie block by block, then column by column.


@intrinsic
def _hash_vector(_: Any, block: Any, columns: Any, values: Any, places: Any, terms: Any) -> Any:
    """For a vector of columns: the row of each one's entry in a block, and its signed value."""

    def emit(b: Any, block: Any, columns: Any, source: Any, places: Any, target: Any) -> None:
        v = Vectors(b, values.dtype)
        key, low, size = (v.splat(b.load(b.gep(block, [I64(i)]))) for i in range(3))
        bits = v.mix(key, v.load_raw(columns, I64(0), I64))
        half, size = v.constant(32, I64), b.and_(size, v.constant(2**32 - 1, I64))
        place = b.trunc(b.add(low, b.lshr(b.mul(b.lshr(bits, half), size), half)), v.of(I32))
        b.store(place, b.bitcast(places, place.type.as_pointer()), align=1)
        whole = ir.IntType(v.bits)
        sign = b.shl(b.trunc(bits, v.of(whole)), v.constant(v.bits - 1, whole))
        v.store(
            v.xor_sign(v.load(source, I64(0), values.dtype), sign), target, I64(0), values.dtype
        )

    return typed(types.void, (block, columns, values, places, terms), emit)


@helper
def hash_tile(
    blocks: Pointer, nnz: int, columns: Pointer, values: Pointer, places: Pointer, terms: Pointer
) -> None:
    for j in range(0, TILE, lanes(values)):
        for s in range(nnz):
            t = s * TILE + j
            _hash_vector(
                at(blocks, 3 * s), at(columns, j), at(values, j), at(places, t), at(terms, t)
            )


@Kernel
def _sparse_rows(
    data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, out: np.ndarray, scale: float,
    blocks: np.ndarray, columns: np.ndarray, room: np.ndarray, scratch: np.ndarray,
) -> None:  # fmt: skip
    nnz, spare, places = blocks.shape[0], aligned(scratch), start(room)
    terms = at(spare, SPARE)
    sums = at(terms, nnz * TILE)
    for r in range(out.shape[0]):
        clear(sums, out.shape[1])
        for first in range(indptr[r], indptr[r + 1], TILE):
            count = min(TILE, indptr[r + 1] - first)
            where, values = at(start(indices), first), at(start(data), first)
            if count < TILE:  # Zeros fill the tile, in whichever columns follow.
                clear(spare, TILE)
                for j in range(count):
                    columns[j], spare[j] = where[j], values[j]
                where, values = start(columns), spare
            hash_tile(start(blocks), nnz, where, values, places, terms)
            for s in range(nnz):
                add_scattered(at(terms, s * TILE), at(places, s * TILE), None, sums)
        move_row(sums, row(out, r), out.shape[1], scale, None, spare)


def hashed_csr(op: Hashed, x: Csr, out: np.ndarray) -> None:
    def work(rows: slice) -> None:
        part, target = x[rows].trimmed(), out[rows]
        if not tasks.ready(out, out.dtype):
            target = np.empty(target.shape, out.dtype)
        _sparse_rows(
            np.require(part.data, sum_dtype(out.dtype), ["C", "A"]),
            np.require(part.indices, np.int64, ["C", "A"]),
            part.indptr.astype(np.int64),
            target, op.scale, op.blocks,
            np.zeros(TILE, np.int64),
            np.empty(op.nnz * TILE, np.uint32),
            tasks.scratch(op.nnz * TILE + op.out_dim, out.dtype),
        )  # fmt: skip
        if not tasks.ready(out, out.dtype):
            tasks.assign(out[rows], target)

    entries = int(x.indptr[-1] - x.indptr[0]) // len(out)
    run_tasks(work, tasks.row_tasks(len(out), 2 * entries * op.nnz + op.out_dim))
