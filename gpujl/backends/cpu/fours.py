"""FJLT and SRHT on narrow rows, four at a time.

On one row, sampling takes a scalar load and a shuffle for each point, and costs as much as the
butterflies. With four rows interleaved, one load fetches a point of all four. Interleaving is free:
its shuffles replace those of the first two stages.

Of each four vectors, number j holds the columns j, j + 4, j + 8... with four lanes to a column.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpujl._random import word
from gpujl.backends.cpu import tasks
from gpujl.backends.cpu.butterflies import (
    RADIX_BITS,
    above_leaves,
    across,
    inside,
    leaf_bits,
    passes,
    prefetch_lines,
)
from gpujl.backends.cpu.jit import Kernel, inlined
from gpujl.backends.cpu.rows import AHEAD, SPARE, aligned, move_row, row, row_step
from gpujl.backends.cpu.simd import (
    Pointer,
    address,
    at,
    clear,
    copy,
    itemsize,
    lanes,
    pointer_like,
    start,
    typed,
)
from gpujl.backends.cpu.vectors import I64, VECTOR_BYTES, Vectors
from gpujl.backends.operators import Sampled

MAX_BITS = 13  # Beyond this the gain fades, and a lone row would pay too much for its company.
_LEAST_BITS = 6  # The widest leaf. Narrower rows are padded to it.


@intrinsic
def _leaves(
    _: Any, src: Any, step: Any, last: Any, dst: Any, first: Any, count: Any,
    signs: Any, ahead: Any, pace: Any,
) -> Any:  # fmt: skip
    """The stages of ``count`` leaves from number ``first``. Rows beyond ``last`` repeat it."""

    def emit(b: Any, *values: Any) -> None:
        source, step, last, target, first, count, bits, ahead, pace = values
        v = Vectors(b, src.dtype)
        size = v.lanes << RADIX_BITS
        rows = [b.gep(source, [b.mul(r, step)]) for r in v.row_numbers(4, last)]
        with cgutils.for_range(b, count) as loop:
            n, leaf = loop.index, b.add(first, loop.index)
            soon = b.add(ahead, b.mul(n, b.shl(pace, I64(RADIX_BITS))))
            prefetch_lines(v, soon, size * src.dtype.bitwidth // 16)
            mine, groups = v.skip_bits(bits, leaf, size // 4), []
            for i in map(I64, range(0, size // 4, v.lanes)):
                column = b.add(b.mul(n, I64(size // 4)), i)
                four = [v.flip(v.load(p, column, src.dtype), mine, i) for p in rows]
                groups.append(inside(v, across(v, v.transpose(four)), first=2))
            run = b.gep(target, [b.mul(leaf, I64(size))])
            for j, vectors in enumerate(zip(*groups, strict=True)):
                for q, x in enumerate(across(v, list(vectors))):
                    v.store(x, run, I64((4 * q + j) * v.lanes), dst.dtype)

    return typed(types.void, (src, step, last, dst, first, count, signs, ahead, pace), emit)


@intrinsic
def _sample(
    _: Any,
    work: Any,
    places: Any,
    weights: Any,
    nnz: Any,
    step: Any,
    dst: Any,
    ahead: Any,
    pace: Any,
) -> Any:
    """A vector of outputs for each of four rows. All tables have rows ``step`` apart."""

    def emit(b: Any, *values: Any) -> None:
        source, places, weights, nnz, step, target, ahead, pace = values
        v = Vectors(b, work.dtype)
        point = ir.VectorType(v.scalar, 4).as_pointer()
        sums = [cgutils.alloca_once_value(b, v.constant(0.0, v.scalar)) for _ in range(4)]
        with cgutils.for_range(b, nnz) as loop:
            prefetch_lines(v, b.add(ahead, b.mul(loop.index, pace)), 4 * VECTOR_BYTES)
            first = b.mul(loop.index, step)
            signs = v.load(weights, first, work.dtype)
            for j, total in enumerate(sums):
                slots = (b.gep(places, [b.add(first, I64(i))]) for i in range(j, v.lanes, 4))
                found = (b.gep(source, [b.zext(b.load(slot), I64)]) for slot in slots)
                term = v.join([b.load(b.bitcast(p, point), align=1) for p in found])
                weight = v.shuffle(signs, signs, [i & -4 | j for i in range(v.lanes)])
                b.store(v.multiply_add(term, weight, b.load(total)), total)
        for r, x in enumerate(v.transpose([b.load(total) for total in sums])):
            v.store(x, target, b.mul(I64(r), step), work.dtype)

    return typed(types.void, (work, places, weights, nnz, step, dst, ahead, pace), emit)


@inlined
def _transform(
    src: Pointer, step: int, last: int, width: int, bits: int, signs: Pointer, work: Pointer,
    spare: Pointer, ahead: int, pace: int,
) -> int:  # fmt: skip
    """As ``butterflies.transform``, on ``2**bits`` interleaved values."""
    low = leaf_bits(work)
    columns, tile_bits = 1 << (low - 2), min(bits, low + RADIX_BITS)
    for tile in range(1 << (bits - tile_bits)):
        leaf, end = tile << tile_bits >> low, (tile + 1) << tile_bits >> low
        while leaf < end and leaf * columns < width:  # The whole leaves, then a ragged one.
            source, stride = at(src, leaf * columns), step
            count = min(end, width >> (low - 2)) - leaf
            if count == 0:
                padded = pointer_like(src, address(spare))
                clear(padded, 4 * columns)
                for r in range(last + 1):
                    copy(at(source, r * step), at(padded, r * columns), width - leaf * columns)
                source, stride, count = padded, columns, 1
            _leaves(source, stride, last, work, leaf, count, signs, ahead, pace)
            leaf += count
            ahead += pace * count << RADIX_BITS
        if leaf < end:
            clear(at(work, leaf << low), (end - leaf) << low)
        ahead = above_leaves(work, end << low, tile_bits, bits, ahead, pace)
    return ahead


@Kernel
def _forward(
    x: np.ndarray, out: np.ndarray, scale: float, bits: int,
    signs: np.ndarray, places: np.ndarray, weights: np.ndarray, scratch: np.ndarray,
) -> None:  # fmt: skip
    (count, width), (nnz, padded), spare = x.shape, places.shape, aligned(scratch)
    work, n, row_bytes = at(spare, SPARE), lanes(spare), x.shape[1] * itemsize(start(x))
    sums = at(work, 1 << bits)
    slots = ((passes(bits, work) - 1 << bits) + 4 * width + 8 * places.size) // n
    pace, rows_ahead = min(64, -(-4 * row_bytes // slots)), max(4, AHEAD // row_bytes)
    for r in range(0, count, 4):
        last, ahead = min(3, count - 1 - r), address(row(x, r + rows_ahead))
        ahead = _transform(
            row(x, r), row_step(x), last, width, bits, start(signs), work, spare, ahead, pace
        )
        for i in range(0, padded, n):
            tables = at(start(places), i), at(start(weights), i)
            _sample(work, tables[0], tables[1], nnz, padded, at(sums, i), ahead, 8 * pace)
            ahead += 8 * pace * nnz
        for i in range(last + 1):
            move_row(at(sums, i * padded), row(out, r + i), out.shape[1], scale, None, spare)


def bound(op: Sampled, columns: np.ndarray, weights: np.ndarray) -> tasks.Apply:
    """The kernel for these padded samples, whose weights have the type of the sums."""
    dtype, bits = weights.dtype, max(op.bits, _LEAST_BITS) + 2
    n = VECTOR_BYTES // dtype.itemsize
    vector, lane = np.divmod(columns, n)
    places = ((4 * vector + lane % 4) * n + lane // 4 * 4).astype(np.uint32)
    signs, scale = word(op.key, np.arange(op.in_dim // 64 + 1)), op.scale
    room = (1 << bits) + 4 * places.shape[1]

    def apply(x: np.ndarray, out: np.ndarray, first: int) -> None:
        _forward(x, out, scale, bits, signs, places, weights, tasks.scratch(room, dtype))

    return apply
