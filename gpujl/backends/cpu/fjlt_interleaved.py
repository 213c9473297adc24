"""FJLT and SRHT on four rows at a time: the kernel for AVX-512 at middling widths.

On one row, sampling takes a scalar load and a shuffle for each point, and costs as much as the
butterflies. With four rows interleaved, one load fetches a point of all four. Interleaving is free:
its shuffles replace those of the first two stages.

Of each four vectors, number j holds the columns j, j + 4, j + 8... with four lanes to a column.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpujl import _plans
from gpujl.backends.cpu.butterflies import (
    RADIX_BITS,
    above_leaves,
    across,
    inside,
    leaf_bits,
    passes,
    prefetch_lines,
)
from gpujl.backends.cpu.jit import Bound, Kernel, inlined
from gpujl.backends.cpu.rows import (
    AHEAD,
    SPARE,
    allocate,
    fill_signs,
    move_row,
    release,
    row,
    row_step,
    sign_room,
)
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
from gpujl.maps import LinearMap, fjlt, fwht, signs

FROM_WIDTH = 3072  # Up to here a row in each lane is faster. Then 16 rows crowd the cache.


@intrinsic
def _leaves(
    _: Any,
    src: Any,
    step: Any,
    last: Any,
    dst: Any,
    first: Any,
    count: Any,
    signs: Any,
    ahead: Any,
    pace: Any,
) -> Any:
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
    src: Pointer,
    step: int,
    last: int,
    width: int,
    bits: int,
    signs: Pointer,
    work: Pointer,
    spare: Pointer,
    ahead: int,
    pace: int,
) -> int:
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


class Arguments(NamedTuple):
    key: np.uint64
    scale: float
    bits: int  # Of the four rows together.
    nnz: int
    padded: int
    places: Pointer
    weights: Pointer


@Kernel
def _forward(a: Arguments, x: np.ndarray, out: np.ndarray, first: int) -> None:
    (count, width), nnz, padded, bits = x.shape, a.nnz, a.padded, a.bits
    spare = allocate(start(x), (1 << bits) + 4 * padded + sign_room(width))
    work, n, row_bytes = at(spare, SPARE), lanes(spare), width * itemsize(start(x))
    sums = at(work, 1 << bits)
    signs = fill_signs(at(sums, 4 * padded), a.key, 0, width)
    slots = ((passes(bits, work) - 1 << bits) + 4 * width + 8 * nnz * padded) // n
    pace, rows_ahead = min(64, -(-4 * row_bytes // slots)), max(4, AHEAD // row_bytes)
    for r in range(0, count, 4):
        last, ahead = min(3, count - 1 - r), address(row(x, r + rows_ahead))
        ahead = _transform(
            row(x, r), row_step(x), last, width, bits, signs, work, spare, ahead, pace
        )
        for i in range(0, padded, n):
            places, weights = at(a.places, i), at(a.weights, i)
            _sample(work, places, weights, nnz, padded, at(sums, i), ahead, 8 * pace)
            ahead += 8 * pace * nnz
        for i in range(last + 1):
            move_row(at(sums, i * padded), row(out, r + i), out.shape[1], a.scale, None, spare)
    release(spare)


def bound(m: LinearMap, dtype: np.dtype, columns: np.ndarray, weights: np.ndarray) -> Bound:
    """The kernel for these padded samples, whose weights have the type of the sums."""
    n = VECTOR_BYTES // weights.itemsize
    vector, lane = np.divmod(columns, n)
    places = _plans.kept(((4 * vector + lane % 4) * n + lane // 4 * 4).astype(np.uint32))
    nnz, padded = places.shape
    bits = fwht.bits(m) + 2
    arguments = Arguments(signs.key(m), fjlt.scale(m), bits, nnz, padded, places, weights)
    return Bound(_forward, dtype, arguments)
