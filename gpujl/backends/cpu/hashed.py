"""SparseJL on dense rows, transposed into lanes so that each matrix entry is one vector add.

Gathering each output in a register is the fast way, and the adjoint always can. The projection
itself needs a table of each output's entries, so very wide rows are hashed and scattered instead.
"""

import numpy as np

from gpujl.backends.arrays import sum_dtype
from gpujl.backends.cpu import tasks
from gpujl.backends.cpu.hashing import TILE, hash_rows, hash_tile
from gpujl.backends.cpu.jit import Kernel, helper
from gpujl.backends.cpu.rows import SPARE, aligned, move_row, row, row_step
from gpujl.backends.cpu.simd import (
    Pointer,
    address,
    at,
    clear,
    copy,
    itemsize,
    lanes,
    move,
    pointer_like,
    scatter_vectors,
    start,
    sum_vectors,
    transpose,
)
from gpujl.backends.cpu.vectors import VECTOR_BYTES
from gpujl.backends.operators import Hashed
from gpujl.backends.reference import hashed_entries

_TABLE_WIDTH = 2**14  # Up to this width a group of rows about fits the second-level cache.
_TABLE_ENTRIES = 2**21
_WINDOW = 256  # Outputs that are summed before they are transposed back.
_FEW_ROWS = 2  # So few would leave most lanes idle, and are scattered as scalars, to the same bits.


@helper
def _to_lanes(src: Pointer, step: int, rows: int, count: int, dst: Pointer, spare: Pointer) -> None:
    """Vector j of ``dst`` gets column j of up to a vector of rows, for ``count`` columns."""
    n = lanes(dst)
    for j in range(0, count, n):
        source, stride = at(src, j), step
        if count - j < n:
            source, stride = pointer_like(src, address(spare)), n
            clear(source, n * n)
            for r in range(rows):
                copy(at(src, j + r * step), at(source, r * n), count - j)
        transpose(source, stride, rows - 1, at(dst, j * n), n)


@helper
def _from_lanes(
    src: Pointer, dst: Pointer, step: int, rows: int, count: int, scale: float, spare: Pointer
) -> None:
    """The inverse of ``_to_lanes``, times ``scale``. It overwrites ``src``."""
    n = lanes(src)
    for j in range(0, count, n):
        square = at(src, j * n)
        transpose(square, n, n, square, n)
        for r in range(rows):
            if count - j >= n:
                move(at(square, r * n), at(dst, j + r * step), scale, None, 0)
            else:
                move_row(at(square, r * n), at(dst, j + r * step), count - j, scale, None, spare)


@helper
def _hash_columns(
    blocks: Pointer, nnz: int, first: int, places: Pointer, signs: Pointer, spare: Pointer
) -> None:
    """The entries of a tile of columns, each place being a vector's first element."""
    columns, ones = pointer_like(blocks, address(spare)), at(spare, 2 * TILE)
    for j in range(TILE):
        columns[j], ones[j] = first + j, 1
    hash_tile(blocks, nnz, columns, ones, places, signs)
    for t in range(nnz * TILE):
        places[t] *= lanes(signs)


@Kernel
def _gather(
    x: np.ndarray, out: np.ndarray, first: int, scale: float, blocks: np.ndarray,
    places: np.ndarray, signs: np.ndarray, lists: np.ndarray, homes: np.ndarray,
    scratch: np.ndarray,
) -> None:  # fmt: skip
    """Tile t of the output sums rows ``lists[t]:lists[t + 1]`` of the table, or with no lists,
    the entries of its own columns. ``homes`` puts each sum in its place in a window."""
    spare = aligned(scratch)
    n, size = lanes(spare), itemsize(start(x))
    sums, values = at(spare, SPARE), at(spare, SPARE + min(_WINDOW, homes.size) * n)
    clear(at(values, x.shape[1] * n), n)
    # The next rows are prefetched while these are summed, spread over the table's rows.
    steps = (places.shape[0] if lists.size else out.shape[1] * blocks.shape[0] // TILE) * TILE // n
    pace = min(128, -(-x.shape[1] * size * n // max(1, steps)))
    for r in range(0, x.shape[0], n):
        rows, ahead = min(n, x.shape[0] - r), address(row(x, r + n))
        _to_lanes(row(x, r), row_step(x), rows, x.shape[1], values, spare)
        for i in range(0, out.shape[1], TILE):
            tile, low, count = (first + i) // TILE, 0, blocks.shape[0]
            if lists.size:
                low, count = lists[tile], lists[tile + 1] - lists[tile]
            else:
                _hash_columns(start(blocks), count, first + i, start(places), start(signs), spare)
            for j in range(0, TILE, n):
                place, sign = at(row(places, low), j), at(row(signs, low), j)
                home = at(start(homes), i % homes.size + j)
                sum_vectors(values, place, sign, count, sums, home, ahead, pace)
                ahead += count * pace
            if (i + TILE) % _WINDOW == 0 or i + TILE >= out.shape[1]:
                done = i // _WINDOW * _WINDOW
                width = min(_WINDOW, out.shape[1] - done)
                _from_lanes(sums, at(row(out, r), done), row_step(out), rows, width, scale, spare)


@Kernel
def _scatter(
    x: np.ndarray, out: np.ndarray, first: int, scale: float, blocks: np.ndarray,
    places: np.ndarray, signs: np.ndarray, lists: np.ndarray, homes: np.ndarray,
    scratch: np.ndarray,
) -> None:  # fmt: skip
    nnz, spare = blocks.shape[0], aligned(scratch)
    n = lanes(spare)
    values, sums = at(spare, SPARE), at(spare, 2 * SPARE)
    for r in range(0, x.shape[0], n):
        rows = min(n, x.shape[0] - r)
        clear(sums, (out.shape[1] + n) * n)
        for column in range(0, x.shape[1], TILE):
            width = min(TILE, x.shape[1] - column)
            if width < TILE:
                clear(values, TILE * n)
            _to_lanes(at(row(x, r), column), row_step(x), rows, width, values, spare)
            _hash_columns(start(blocks), nnz, first + column, start(places), start(signs), spare)
            for s in range(nnz):
                scatter_vectors(values, row(places, s), row(signs, s), sums)
        _from_lanes(sums, row(out, r), row_step(out), rows, out.shape[1], scale, spare)


def _table(op: Hashed, dtype: np.dtype) -> tuple[np.ndarray, ...]:
    """The entries of each output, by tiles. A tile takes outputs of a window whose lists are about
    as long, and pads the shorter with a vector of zeros."""
    entries = zip(*hashed_entries(op, np.arange(op.in_dim)), strict=True)
    rows, weights = (np.concatenate(part) for part in entries)
    columns = np.tile(np.arange(op.in_dim), op.nnz)
    outputs, inputs = (columns, rows) if op.adjoint else (rows, columns)
    counts = np.bincount(outputs, minlength=-(-op.gives // TILE) * TILE)
    homes = np.lexsort((counts, np.arange(len(counts)) // _WINDOW))
    counts, outputs = counts[homes], np.argsort(homes)[outputs]
    order = np.argsort(outputs, kind="stable")
    outputs = outputs[order]
    lists = np.cumulative_sum(counts.reshape(-1, TILE).max(axis=1), include_initial=True)
    rank = np.arange(len(outputs)) - (np.cumsum(counts) - counts)[outputs]
    slots = lists[outputs // TILE] + rank, outputs % TILE
    places = np.full((lists[-1], TILE), op.takes, np.uint32)
    signs = np.ones(places.shape, dtype)
    places[slots], signs[slots] = inputs[order], weights[order]
    return _offsets(places, dtype), signs, lists, _offsets(homes % _WINDOW, dtype)


def _offsets(vectors: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return (vectors * (VECTOR_BYTES // dtype.itemsize)).astype(np.uint32)


def _bound(op: Hashed, dtype: np.dtype) -> tasks.Apply:
    kept = op.in_dim <= _TABLE_WIDTH and op.in_dim * op.nnz <= _TABLE_ENTRIES
    table, tile, matrix = _table(op, dtype) if kept else None, (op.nnz, TILE), (op.scale, op.blocks)
    kernel, width = (_gather, op.takes) if kept or op.adjoint else (_scatter, op.gives)
    in_order = np.empty(0, np.int64), _offsets(np.arange(_WINDOW), dtype)
    room = (width + (min(_WINDOW, op.gives) if kept else _WINDOW) + 2 * TILE) * TILE

    def apply(x: np.ndarray, out: np.ndarray, first: int) -> None:
        if kernel is _scatter and len(x) <= _FEW_ROWS:
            return hash_rows(x, out, first, *matrix)
        entries = table or (np.empty(tile, np.uint32), np.empty(tile, dtype), *in_order)
        kernel(x, out, first, *matrix, *entries, tasks.scratch(room, dtype))

    return apply


def hashed(op: Hashed, x: np.ndarray, out: np.ndarray) -> None:
    apply = op.table(op.bound_name(out.dtype), _bound, op, sum_dtype(out.dtype))
    run = tasks.run_spreading if op.adjoint else tasks.run_summing
    run(apply, x, out, max(2**18, 64 * op.out_dim), 2 + op.nnz // 8)
