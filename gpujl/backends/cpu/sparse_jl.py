"""SparseJL on dense rows, transposed into lanes so that each matrix entry is one vector add.

Gathering each output in a register is the fast way, and the adjoint always can. The projection
itself needs a table of each output's entries, so very wide rows are hashed and scattered instead.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from gpujl import _plans, maps
from gpujl._threads import limit_threads, run_tasks
from gpujl.arrays import Csr
from gpujl.arrays.dtypes import result_dtype, sum_dtype
from gpujl.arrays.layout import spans
from gpujl.backends.cpu import tasks
from gpujl.backends.cpu.densify import densify, is_canonical
from gpujl.backends.cpu.jit import Bound, Kernel, inlined
from gpujl.backends.cpu.lanes import from_lanes
from gpujl.backends.cpu.lines import (
    LINE,
    TOGETHER,
    add_run,
    from_lines,
    line,
    scatter_lines,
    sum_lines,
    to_lines,
)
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
    itemsize,
    lanes,
    pointer_to,
    prefetch,
    start,
)
from gpujl.backends.cpu.sparse_jl_csr import (
    TILE,
    Matrix,
    dense_rows,
    hash_tile,
    matrix,
    plan_by_entries,
)
from gpujl.backends.protocol import Run, RunCsr
from gpujl.maps import LinearMap, sparse_jl

_TABLE_WIDTH = 2**14  # Up to this width a group of rows about fits the second-level cache.
_TABLE_ENTRIES = 2**21
_WINDOW = 256  # Outputs that are summed before they are transposed back.
_RUN, _SUMS = 32, 2**14  # Lines in a run of a column, and in all its sums, at most.
_COLUMNS_AHEAD = 6
_FEW_ROWS = 2  # So few would leave most lanes idle.


@inlined
def _hash_columns(
    a: Matrix, first: int, places: Pointer, signs: Pointer, pitch: int, spare: Pointer
) -> None:
    """The entries of a tile of columns, with places ``pitch`` apart."""
    for j in range(TILE):
        spare[j] = 1
    hash_tile(a.blocks, a.nnz, first, spare, places, signs)
    for t in range(a.nnz * TILE):
        places[t] *= pitch


class Lists(NamedTuple):
    """The entries of each output, by tiles of outputs: see ``_lists``."""

    scale: float
    starts: Pointer  # Tile t has rows starts[t] to starts[t + 1] of the next two.
    places: Pointer
    signs: Pointer
    homes: Pointer  # Where in its window each of a tile's sums belongs.


@Kernel
def _gather(a: Lists, x: np.ndarray, out: np.ndarray, first: int) -> None:
    n, size = line(start(x)), itemsize(start(x))
    spare = allocate(start(x), (x.shape[1] + _WINDOW + 2 * TILE) * n)
    sums, values = at(spare, SPARE), at(spare, SPARE + min(_WINDOW, out.shape[1] + TILE) * n)
    clear(at(values, x.shape[1] * n), n)
    # The next rows are prefetched while these are summed, spread over the table's rows.
    steps = a.starts[(out.shape[1] + TILE - 1) // TILE] * TILE // TOGETHER
    pace = min(max(LINE, 8 * TOGETHER), -(-x.shape[1] * size * n // max(1, steps)))
    for r in range(0, x.shape[0], n):
        rows, ahead = min(n, x.shape[0] - r), address(row(x, r + n))
        to_lines(row(x, r), row_step(x), rows, x.shape[1], values, spare)
        for done in range(0, out.shape[1], _WINDOW):
            width = min(_WINDOW, out.shape[1] - done)
            for i in range(done, done + width, TILE):
                low, count = a.starts[i // TILE], a.starts[i // TILE + 1] - a.starts[i // TILE]
                for j in range(0, TILE, TOGETHER):
                    place, sign = at(a.places, low * TILE + j), at(a.signs, low * TILE + j)
                    sum_lines(values, place, sign, count, sums, at(a.homes, i + j), ahead, pace)
                    ahead += count * pace
            from_lines(sums, at(row(out, r), done), row_step(out), rows, width, a.scale, spare)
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
    n, values, homes = line(spare), at(sums, 2 * TILE * TILE), at(sums, TILE * TILE)
    order = pointer_to(np.uint32, homes)
    for j in range(TILE):
        order[j] = j * n
    for r in range(0, y.shape[0], n):
        rows, ahead = min(n, y.shape[0] - r), address(values)
        to_lines(row(y, r), row_step(y), rows, y.shape[1], values, spare)
        for i in range(0, out.shape[1], TILE):
            _hash_columns(a, first + i, places, signs, n, spare)
            for j in range(0, TILE, TOGETHER):
                sum_lines(values, at(places, j), at(signs, j), a.nnz, sums, at(order, j), ahead, 0)
            width = min(TILE, out.shape[1] - i)
            from_lines(sums, at(row(out, r), i), row_step(out), rows, width, a.scale, spare)
    release(spare)


@Kernel
def _scatter(a: Matrix, x: np.ndarray, out: np.ndarray, first: int) -> None:
    spare, places, signs, values = _room(a, x, out.shape[1] + 2 * TILE)
    n, sums = line(spare), at(values, TILE * TILE)
    for r in range(0, x.shape[0], n):
        rows = min(n, x.shape[0] - r)
        clear(sums, (out.shape[1] + TILE) * n)
        for column in range(0, x.shape[1], TILE):
            width = min(TILE, x.shape[1] - column)
            if width < TILE:
                clear(values, TILE * n)
            to_lines(at(row(x, r), column), row_step(x), rows, width, values, spare)
            _hash_columns(a, first + column, places, signs, n, spare)
            for s in range(0, a.nnz * TILE, TILE):
                scatter_lines(values, at(places, s), at(signs, s), sums)
        from_lines(sums, row(out, r), row_step(out), rows, out.shape[1], a.scale, spare)
    release(spare)


@Kernel
def _scatter_by_columns(a: Matrix, x: np.ndarray, out: np.ndarray, first: int) -> None:
    """A run of each column is added as it lies. Its last line overlaps the one before."""
    (count, width), n, size = x.shape, line(start(x)), itemsize(start(x))
    most = min(-(-count // n), max(1, min(_RUN, _SUMS // out.shape[1])))
    spare, places, signs, sums = _room(a, x, (out.shape[1] + TILE) * (most + 1))
    step, pitch = (
        x.strides[1] // size,
        (most | 1) * n,
    )  # An odd pitch spreads over the cache's sets.
    for top in range(0, count, most * n):
        whole, rest = divmod(min(most * n, count - top), n)
        clear(sums, (out.shape[1] + TILE) * pitch)
        for column in range(0, width, TILE):
            _hash_columns(a, first + column, places, signs, pitch, spare)
            for j in range(min(TILE, width - column)):
                source = at(row(x, top), (column + j) * step)
                for i in range(0, (whole + 1) * n * size, LINE):
                    prefetch(address(at(source, _COLUMNS_AHEAD * step)) + i)
                for t in range(j, a.nnz * TILE, TILE):
                    target = at(sums, places[t])
                    add_run(source, signs[t], target, whole)
                    if rest:
                        add_run(at(source, count - n - top), signs[t], at(target, whole * n), 1)
        for group in range(whole + (rest > 0)):
            r = min(top + group * n, count - n)
            for i in range(0, n, lanes(sums)):
                done, result = at(sums, group * n + i), row(out, r + i)
                from_lanes(
                    done,
                    pitch,
                    result,
                    row_step(out),
                    lanes(sums) - 1,
                    out.shape[1],
                    a.scale,
                    None,
                    spare,
                    address(spare),
                    0,
                )
    release(spare)


def _lists(m: LinearMap, dtype: np.dtype) -> Lists:
    """A tile takes outputs of a window whose lists are about as long, and pads the shorter with
    the place after the last input, which holds zero."""
    takes, gives = maps.widths(m)
    outputs, inputs, weights = sparse_jl.all_entries(m)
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
        lists, n = _lists(m, sum_dtype(dtype)), LINE // sum_dtype(dtype).itemsize
        of_vectors = lists._replace(places=_plans.kept(lists.places * n), homes=lists.homes * n)
        kernel, lone = Bound(_gather, dtype, of_vectors), Bound(_gather_lone, dtype, lists)
    elif m.adjoint:
        kernel = lone = Bound(_adjoint, dtype, matrix(m))
    else:
        kernel, lone = Bound(_scatter, dtype, matrix(m)), Bound(dense_rows, dtype, matrix(m))
    split, segment = tasks.spreading if m.adjoint else tasks.summing, max(2**18, 64 * m.out_dim)
    by_columns = None if m.adjoint else Bound(_scatter_by_columns, dtype, matrix(m))
    return tasks.plan(
        m, given, tasks.Kernels(kernel, lone, _FEW_ROWS, by_columns), split, segment, 2 + nnz // 8
    )


def plan_sparse_jl_csr(m: LinearMap, given: np.dtype) -> RunCsr[np.ndarray]:
    """Rows that are full enough go as dense ones. If their columns rise, the bits are the same."""
    dtype, nnz = result_dtype(given), sparse_jl.nnz(m)
    by_entries, as_dense = plan_by_entries(m, dtype), cache(lambda: plan_sparse_jl(m, dtype))
    # An entry costs about 2 ns for each block; a dense element 0.1, and 0.6 to make and transpose.
    enough = m.in_dim * (0.05 + 0.3 / nnz) if m.in_dim <= _TABLE_WIDTH else np.inf

    def work(x: Csr[np.ndarray], out: np.ndarray) -> None:
        if len(x) < TILE or x.indptr[-1] - x.indptr[0] < enough * len(x) or not is_canonical(x):
            by_entries(x, out)
            return
        with limit_threads(1):
            for rows in spans(len(x), max(1, 2**14 // m.in_dim) * TILE):
                as_dense()(densify(x[rows], dtype), out[rows])

    def run(x: Csr[np.ndarray], out: np.ndarray) -> None:
        entries = int(x.indptr[-1] - x.indptr[0]) // len(out)
        cost, group = (m.in_dim, TILE) if entries >= enough else (entries * nnz + m.out_dim, 1)
        parts = tasks.row_tasks(len(out), cost, group)
        run_tasks(lambda rows: work(x[rows], out[rows]), parts)

    return run
