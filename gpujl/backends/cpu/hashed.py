"""SparseJL. Dense rows are transposed into lanes, so that each matrix entry is one vector add."""

import numpy as np

from gpujl._random import word
from gpujl._threads import run_tasks
from gpujl.backends.arrays import Csr, sum_dtype
from gpujl.backends.cpu import tasks
from gpujl.backends.cpu.jit import Kernel, helper, inlined, mix
from gpujl.backends.cpu.rows import SPARE, aligned, move_row, row, row_step
from gpujl.backends.cpu.simd import (
    Pointer,
    add_scaled,
    address,
    at,
    clear,
    copy,
    itemsize,
    lanes,
    move,
    pointer_like,
    prefetch,
    start,
    transpose,
)
from gpujl.backends.operators import Hashed

_TABLE = 2**21  # Up to this many entries are hashed once and kept.
_TILE = 16  # Columns whose entries lie together in a table: block by block, then by column.
_RUN = 64  # Stored entries of a sparse row that are hashed together.


@inlined
def _entry(key: np.uint64, low: np.uint64, size: np.uint64, column: int) -> tuple[np.uint32, int]:
    """The row and the sign of a column's entry in one block."""
    bits = mix(key, np.uint64(column))
    place = low + ((bits >> np.uint64(32)) * np.uint64(np.uint32(size)) >> np.uint64(32))
    return np.uint32(place), 1 - 2 * np.int32(bits & np.uint64(1))


@helper
def _hash_tile(blocks: Pointer, nnz: int, first: int, places: Pointer, signs: Pointer) -> None:
    for s in range(nnz):
        key, low, size = blocks[3 * s], blocks[3 * s + 1], blocks[3 * s + 2]
        for j in range(_TILE):
            places[s * _TILE + j], signs[s * _TILE + j] = _entry(key, low, size, first + j)


@Kernel
def _fill_table(blocks: np.ndarray, places: np.ndarray, signs: np.ndarray) -> None:
    for tile in range(places.shape[0]):
        _hash_tile(start(blocks), blocks.shape[0], tile * _TILE, row(places, tile), row(signs, tile))


@inlined
def _entries(
    blocks: np.ndarray, places: np.ndarray, signs: np.ndarray, kept: int, column: int
) -> tuple[Pointer, Pointer]:
    """The entries from ``column`` to the end of its tile, hashed now unless they are kept."""
    tile, offset = column // _TILE, column % _TILE
    if not kept:
        if offset == 0:
            _hash_tile(start(blocks), blocks.shape[0], column, start(places), start(signs))
        tile = 0
    return at(row(places, tile), offset), at(row(signs, tile), offset)


@helper
def _to_lanes(src: Pointer, step: int, rows: int, count: int, dst: Pointer, spare: Pointer) -> None:
    """Vector j of ``dst`` gets column j of up to a vector of rows, for ``count`` columns."""
    n = lanes(dst)
    if count < n:
        padded = pointer_like(src, address(spare))
        clear(padded, n * n)
        for r in range(rows):
            copy(at(src, r * step), at(padded, r * n), count)
        src, step = padded, n
    transpose(src, step, rows - 1, dst, n)


@helper
def _from_lanes(
    src: Pointer, dst: Pointer, step: int, rows: int, count: int, scale: float, spare: Pointer
) -> None:
    """The inverse of ``_to_lanes``, times ``scale``. It overwrites ``src``."""
    n = lanes(src)
    transpose(src, n, n, src, n)
    for r in range(rows):
        if count >= n:
            move(at(src, r * n), at(dst, r * step), scale, None, 0)
        else:
            move_row(at(src, r * n), at(dst, r * step), count, scale, None, spare)


@Kernel
def _forward(
    x: np.ndarray, out: np.ndarray, first: int, scale: float, blocks: np.ndarray,
    places: np.ndarray, signs: np.ndarray, kept: int, scratch: np.ndarray,
) -> None:  # fmt: skip
    width, nnz, spare = x.shape[1], blocks.shape[0], aligned(scratch)
    n = lanes(spare)
    square, sums = at(spare, SPARE), at(spare, 2 * SPARE)
    for r in range(0, x.shape[0], n):
        rows = min(n, x.shape[0] - r)
        ahead = address(row(x, r + n))
        clear(sums, (out.shape[1] + n) * n)
        for column in range(0, width, n):
            _to_lanes(at(row(x, r), column), row_step(x), rows, width - column, square, spare)
            place, sign = _entries(blocks, places, signs, kept, first + column)
            for j in range(min(n, width - column)):
                prefetch(ahead)
                ahead += n * itemsize(start(x))
                for t in range(j, nnz * _TILE, _TILE):
                    add_scaled(at(square, j * n), at(sums, np.int64(place[t]) * n), sign[t])
        for i in range(0, out.shape[1], n):
            target = at(row(out, r), i)
            _from_lanes(at(sums, i * n), target, row_step(out), rows, out.shape[1] - i, scale, spare)


@Kernel
def _adjoint(
    y: np.ndarray, out: np.ndarray, first: int, scale: float, blocks: np.ndarray,
    places: np.ndarray, signs: np.ndarray, kept: int, scratch: np.ndarray,
) -> None:  # fmt: skip
    width, nnz, spare = out.shape[1], blocks.shape[0], aligned(scratch)
    n = lanes(spare)
    square, values = at(spare, SPARE), at(spare, 2 * SPARE)
    for r in range(0, y.shape[0], n):
        rows = min(n, y.shape[0] - r)
        for i in range(0, y.shape[1], n):
            _to_lanes(at(row(y, r), i), row_step(y), rows, y.shape[1] - i, at(values, i * n), spare)
        for column in range(0, width, n):
            place, sign = _entries(blocks, places, signs, kept, first + column)
            clear(square, n * n)
            for t in range(0, nnz * _TILE, _TILE):
                for j in range(n):
                    add_scaled(at(values, np.int64(place[t + j]) * n), at(square, j * n), sign[t + j])
            target = at(row(out, r), column)
            _from_lanes(square, target, row_step(out), rows, width - column, scale, spare)


@Kernel
def _sparse_rows(
    data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, out: np.ndarray, scale: float,
    blocks: np.ndarray, room: np.ndarray, scratch: np.ndarray,
) -> None:  # fmt: skip
    nnz, spare, places = blocks.shape[0], aligned(scratch), start(room)
    terms = at(spare, SPARE)
    sums = at(terms, nnz * _RUN)
    for r in range(out.shape[0]):
        clear(sums, out.shape[1])
        for first in range(indptr[r], indptr[r + 1], _RUN):
            count = min(_RUN, indptr[r + 1] - first)
            columns, values = at(start(indices), first), at(start(data), first)
            for s in range(nnz):
                key, low, size = blocks[s, 0], blocks[s, 1], blocks[s, 2]
                for j in range(count):
                    places[s * _RUN + j], sign = _entry(key, low, size, columns[j])
                    terms[s * _RUN + j] = values[j] if sign > 0 else -values[j]
            # Entry by entry, so that consecutive adds fall in different blocks and never wait.
            for j in range(count):
                for t in range(j, nnz * _RUN, _RUN):
                    sums[places[t]] += terms[t]
        move_row(sums, row(out, r), out.shape[1], scale, None, spare)


def _blocks(op: Hashed) -> np.ndarray:
    """The key, first row and size of each block."""

    def build() -> np.ndarray:
        starts = op.starts.astype(np.uint64)
        return np.column_stack([word(op.key, np.arange(op.nnz)), starts[:-1], np.diff(starts)])

    return op.table("cpu blocks", build)


def _bound(kernel: Kernel, op: Hashed, dtype: np.dtype) -> tasks.Apply:
    blocks, kept = _blocks(op), op.in_dim * op.nnz <= _TABLE

    def table() -> tuple[np.ndarray, np.ndarray]:
        shape = (-(-op.in_dim // _TILE) if kept else 1, op.nnz * _TILE)
        places, signs = np.empty(shape, np.uint32), np.empty(shape, sum_dtype(dtype))
        _fill_table(blocks, places, signs)
        return places, signs

    def apply(x: np.ndarray, out: np.ndarray, first: int) -> None:
        entries = op.table(("cpu", sum_dtype(dtype)), table) if kept else table()
        scratch = tasks.scratch(SPARE + (op.out_dim + _TILE) * _TILE, dtype)
        kernel(x, out, first, op.scale, blocks, *entries, kept, scratch)

    return apply


def _segment(op: Hashed) -> int:
    return max(2**18, 64 * op.out_dim)


def hashed(op: Hashed, x: np.ndarray, out: np.ndarray) -> None:
    tasks.run_summing(_bound(_forward, op, out.dtype), x, out, _segment(op), 2 + op.nnz // 8)


def hashed_adjoint(op: Hashed, y: np.ndarray, out: np.ndarray) -> None:
    tasks.run_spreading(_bound(_adjoint, op, out.dtype), y, out, _segment(op), 2 + op.nnz // 8)


def hashed_csr(op: Hashed, x: Csr, out: np.ndarray) -> None:
    def work(rows: slice) -> None:
        part, target = x[rows].trimmed(), out[rows]
        if not tasks.ready(target, out.dtype):
            target = np.empty(target.shape, out.dtype)
        _sparse_rows(
            np.require(part.data, sum_dtype(out.dtype), "CA"),
            np.require(part.indices, np.int64, "CA"),
            part.indptr.astype(np.int64),
            target, op.scale, _blocks(op),
            np.empty(op.nnz * _RUN, np.uint32),
            tasks.scratch(op.nnz * _RUN + op.out_dim, out.dtype),
        )  # fmt: skip
        if not tasks.ready(out, out.dtype):
            tasks.assign(out[rows], target)

    entries = int(x.indptr[-1] - x.indptr[0]) // len(out)
    run_tasks(work, tasks.row_tasks(len(out), 2 * entries * op.nnz + op.out_dim))
