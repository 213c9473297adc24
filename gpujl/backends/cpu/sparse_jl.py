"""SparseJL on dense rows, transposed into lanes so that each matrix entry is one vector add.

Gathering each output in a register is the fast way, and the adjoint always can. The projection
itself needs a table of each output's entries, so very wide rows are hashed and scattered instead.
"""

from typing import NamedTuple

import numpy as np

from gpujl import _plans, maps
from gpujl.arrays.dtypes import result_dtype, sum_dtype
from gpujl.backends.cpu import tasks
from gpujl.backends.cpu.jit import Bound, Kernel, helper, inlined
from gpujl.backends.cpu.rows import (
    SPARE,
    allocate,
    move_row,
    release,
    row,
    row_step,
)
from gpujl.backends.cpu.simd import (
    Pointer,
    add_gathered,
    address,
    at,
    clear,
    copy,
    itemsize,
    lanes,
    move,
    pointer_like,
    pointer_to,
    scatter_vectors,
    start,
    sum_vectors,
    transpose,
)
from gpujl.backends.cpu.sparse_jl_csr import TILE, Matrix, dense_rows, hash_tile, matrix
from gpujl.backends.cpu.vectors import VECTOR_BYTES
from gpujl.backends.protocol import Run
from gpujl.maps import LinearMap, sparse_jl

_TABLE_WIDTH = 2**14  # Up to this width a group of rows about fits the second-level cache.
_TABLE_ENTRIES = 2**21
_WINDOW = 256  # Outputs that are summed before they are transposed back.
_FEW_ROWS = 2  # So few would leave most lanes idle.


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


class Lists(NamedTuple):
    """The entries of each output, by tiles of outputs: see ``_lists``."""

    scale: float
    starts: Pointer  # Tile t has rows starts[t] to starts[t + 1] of the next two.
    places: Pointer
    signs: Pointer
    homes: Pointer  # Where in its window each of a tile's sums belongs.


@Kernel
def _gather(a: Lists, x: np.ndarray, out: np.ndarray, first: int) -> None:
    spare = allocate(start(x), (x.shape[1] + _WINDOW + 2 * TILE) * TILE)
    n, size = lanes(spare), itemsize(start(x))
    sums, values = at(spare, SPARE), at(spare, SPARE + min(_WINDOW, out.shape[1] + TILE) * n)
    clear(at(values, x.shape[1] * n), n)
    # The next rows are prefetched while these are summed, spread over the table's rows.
    steps = a.starts[(out.shape[1] + TILE - 1) // TILE] * TILE // n
    pace = min(128, -(-x.shape[1] * size * n // max(1, steps)))
    for r in range(0, x.shape[0], n):
        rows, ahead = min(n, x.shape[0] - r), address(row(x, r + n))
        _to_lanes(row(x, r), row_step(x), rows, x.shape[1], values, spare)
        for done in range(0, out.shape[1], _WINDOW):
            width = min(_WINDOW, out.shape[1] - done)
            for i in range(done, done + width, TILE):
                low, count = a.starts[i // TILE], a.starts[i // TILE + 1] - a.starts[i // TILE]
                for j in range(0, TILE, n):
                    place, sign = at(a.places, low * TILE + j), at(a.signs, low * TILE + j)
                    sum_vectors(values, place, sign, count, sums, at(a.homes, i + j), ahead, pace)
                    ahead += count * pace
            _from_lanes(sums, at(row(out, r), done), row_step(out), rows, width, a.scale, spare)
    release(spare)


@Kernel
def _gather_lone(a: Lists, x: np.ndarray, out: np.ndarray, first: int) -> None:
    """The same sums a row at a time, with outputs in the lanes."""
    padded = (out.shape[1] + TILE - 1) & -TILE
    spare = allocate(start(x), x.shape[1] + padded + TILE)
    sums, values, n = at(spare, SPARE), at(spare, SPARE + padded), lanes(spare)
    for r in range(x.shape[0]):
        move_row(row(x, r), values, x.shape[1], 1.0, None, spare)
        values[x.shape[1]] = 0
        for i in range(0, padded, TILE):
            clear(spare, TILE)
            for t in range(a.starts[i // TILE] * TILE, a.starts[i // TILE + 1] * TILE, TILE):
                for j in range(0, TILE, n):
                    add_gathered(values, at(a.places, t + j), at(a.signs, t + j), at(spare, j))
            for j in range(TILE):
                sums[(i & -_WINDOW) + a.homes[i + j]] = spare[j]
        move_row(sums, row(out, r), out.shape[1], a.scale, None, spare)
    release(spare)


@inlined
def _room(a: Matrix, x: np.ndarray, vectors: int) -> tuple[Pointer, Pointer, Pointer, Pointer]:
    """Scratch; in it a tile's places and signs, and so many vectors."""
    spare = allocate(start(x), (2 * a.nnz + vectors) * TILE)
    signs = at(spare, SPARE + a.nnz * TILE)
    return spare, pointer_to(np.uint32, at(spare, SPARE)), signs, at(signs, a.nnz * TILE)


@Kernel
def _adjoint(a: Matrix, y: np.ndarray, out: np.ndarray, first: int) -> None:
    spare, places, signs, sums = _room(a, y, y.shape[1] + 3 * TILE)
    n, values, homes = lanes(spare), at(sums, 2 * TILE * TILE), at(sums, TILE * TILE)
    order = pointer_to(np.uint32, homes)
    for j in range(TILE):
        order[j] = j * n
    for r in range(0, y.shape[0], n):
        rows, ahead = min(n, y.shape[0] - r), address(values)
        _to_lanes(row(y, r), row_step(y), rows, y.shape[1], values, spare)
        for i in range(0, out.shape[1], TILE):
            _hash_columns(a.blocks, a.nnz, first + i, places, signs, spare)
            for j in range(0, TILE, n):
                sum_vectors(
                    values, at(places, j), at(signs, j), a.nnz, sums, at(order, j), ahead, 0
                )
            width = min(TILE, out.shape[1] - i)
            _from_lanes(sums, at(row(out, r), i), row_step(out), rows, width, a.scale, spare)
    release(spare)


@Kernel
def _scatter(a: Matrix, x: np.ndarray, out: np.ndarray, first: int) -> None:
    spare, places, signs, values = _room(a, x, out.shape[1] + 2 * TILE)
    n, sums = lanes(spare), at(values, TILE * TILE)
    for r in range(0, x.shape[0], n):
        rows = min(n, x.shape[0] - r)
        clear(sums, (out.shape[1] + n) * n)
        for column in range(0, x.shape[1], TILE):
            width = min(TILE, x.shape[1] - column)
            if width < TILE:
                clear(values, TILE * n)
            _to_lanes(at(row(x, r), column), row_step(x), rows, width, values, spare)
            _hash_columns(a.blocks, a.nnz, first + column, places, signs, spare)
            for s in range(0, a.nnz * TILE, TILE):
                scatter_vectors(values, at(places, s), at(signs, s), sums)
        _from_lanes(sums, row(out, r), row_step(out), rows, out.shape[1], a.scale, spare)
    release(spare)


def _lists(m: LinearMap, dtype: np.dtype) -> Lists:
    """A tile takes outputs of a window whose lists are about as long, and pads the shorter with
    the place after the last input, which holds zero."""
    takes, gives = maps.widths(m)
    entries = zip(*sparse_jl.entries(m, np.arange(m.in_dim)), strict=True)
    rows, weights = (np.concatenate(part) for part in entries)
    columns = np.tile(np.arange(m.in_dim), sparse_jl.nnz(m))
    outputs, inputs = (columns, rows) if m.adjoint else (rows, columns)
    counts = np.bincount(outputs, minlength=-(-gives // TILE) * TILE)
    homes = np.lexsort((counts, np.arange(len(counts)) // _WINDOW))
    counts, outputs = counts[homes], np.argsort(homes)[outputs]
    order = np.argsort(outputs, kind="stable")
    outputs = outputs[order]
    starts = np.cumsum([0, *counts.reshape(-1, TILE).max(axis=1)], dtype=np.int64)
    rank = np.arange(len(outputs)) - (np.cumsum(counts) - counts)[outputs]
    slots = starts[outputs // TILE] + rank, outputs % TILE
    places = np.full((starts[-1], TILE), takes, np.uint32)
    signs = np.ones(places.shape, dtype)
    places[slots], signs[slots] = inputs[order], weights[order]
    tables = map(_plans.kept, (starts, places, signs, (homes % _WINDOW).astype(np.uint32)))
    return Lists(sparse_jl.scale(m), *tables)


def plan_sparse_jl(m: LinearMap, given: np.dtype) -> Run[np.ndarray]:
    dtype, nnz = result_dtype(given), sparse_jl.nnz(m)
    if max(m.in_dim, m.out_dim) <= _TABLE_WIDTH and m.in_dim * nnz <= _TABLE_ENTRIES:
        lists, n = _lists(m, sum_dtype(dtype)), VECTOR_BYTES // sum_dtype(dtype).itemsize
        of_vectors = lists._replace(places=_plans.kept(lists.places * n), homes=lists.homes * n)
        kernel, lone = Bound(_gather, dtype, of_vectors), Bound(_gather_lone, dtype, lists)
    elif m.adjoint:
        kernel = lone = Bound(_adjoint, dtype, matrix(m))
    else:
        kernel, lone = Bound(_scatter, dtype, matrix(m)), Bound(dense_rows, dtype, matrix(m))
    split, segment = tasks.spreading if m.adjoint else tasks.summing, max(2**18, 64 * m.out_dim)
    return tasks.plan(m, given, kernel, split, segment, 2 + nnz // 8, lone, _FEW_ROWS)
