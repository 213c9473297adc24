"""FJLT and SRHT on narrow rows, with a row in each lane.

The first 8 stages run on blocks of 256 columns, in two passes within the first-level cache. Blocks
of padding are never touched, and the last stages are computed only at the sampled points. Sums keep
the order of the whole transform, and so the bits that a row gets alone.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpujl import _plans, _random
from gpujl.backends.cpu.butterflies import across, case_loop, prefetch_lines, sweeps
from gpujl.backends.cpu.jit import Bound, Kernel, helper, inlined
from gpujl.backends.cpu.lanes import four_columns, from_lanes, to_lanes
from gpujl.backends.cpu.rows import SPARE, allocate, release, row, row_step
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
    prefetch,
    start,
    typed,
)
from gpujl.backends.cpu.vectors import I64, VECTOR_BYTES, Vectors
from gpujl.maps import LinearMap, fjlt, fwht, signs

MAX_BITS = 13  # Beyond this a group of rows outgrows the second-level cache.
MAX_ADJOINT_BITS = 10 if VECTOR_BYTES == 64 else 12  # Beyond this a row at a time is faster.
_LEAF, _BLOCK = 16, 256
_PITCH = _BLOCK + 2  # Vectors from block to block. The gap puts them in different cache sets.
_MOST_PARTS = 8
# A column-major batch is taken so many groups at a time, so that each column is read in a long run.
_GROUPS, _GROUPS_BYTES = 64, 2**23
_near_sweep, _far_sweep = sweeps(4, _LEAF), sweeps(4, _PITCH)


class Arguments(NamedTuple):
    scale: float
    bits: int  # Of the parts that are transformed whole.
    parts: int
    nnz: int
    padded: int  # The outputs, in whole vectors.
    signs: Pointer  # D, as floats.
    places: Pointer  # Of each sample within its part, by output.
    weights: Pointer  # Of each sample: its own sign, and one for each stage among the parts.


@intrinsic
def _leaves(
    _: Any, src: Any, step: Any, last: Any, signs: Any, dst: Any, count: Any, ahead: Any, pace: Any
) -> Any:
    """D and four stages on ``count`` leaves. If ``last`` is None, columns are ``step`` apart."""

    def emit(b: Any, *values: Any) -> None:
        source, step, top, flips, target, count, ahead, pace = values
        v = Vectors(b, src.dtype)
        rows = [] if last == types.none else v.rows(source, step, top)
        with cgutils.for_range(b, count) as loop:
            first = b.mul(loop.index, I64(_LEAF))
            columns = [b.add(first, I64(j)) for j in range(_LEAF)]
            if rows:
                prefetch_lines(v, b.add(ahead, b.mul(first, pace)), _LEAF * VECTOR_BYTES // 2)
                leaf = [x for j in columns[::4] for x in four_columns(v, rows, j, src.dtype, flips)]
            else:
                factors = (v.splat(b.load(b.gep(flips, [j]))) for j in columns)
                found = (v.load(source, b.mul(j, step), src.dtype) for j in columns)
                leaf = list(map(b.fmul, found, factors))
            for j, x in zip(columns, across(v, leaf), strict=True):
                v.store(x, target, b.mul(j, I64(v.lanes)), dst.dtype)

    return typed(types.void, (src, step, last, signs, dst, count, ahead, pace), emit)


def _joined(v: Vectors, points: list[Any], weights: Any) -> Any:
    """One output of the stages among the parts."""
    level = 0
    while len(points) > 1:
        sign = v.splat(v.b.load(v.b.gep(weights, [I64(level := level + 1)])))
        pairs = zip(points[::2], points[1::2], strict=False)
        points = [v.multiply_add(b, sign, a) for a, b in pairs] + points[len(points) & -2 :]
    return points[0]


@intrinsic
def _sample(
    _: Any,
    work: Any,
    apart: Any,
    parts: Any,
    places: Any,
    weights: Any,
    nnz: Any,
    dst: Any,
    count: Any,
    ahead: Any,
    pace: Any,
) -> Any:
    """``count`` times four outputs. The tables list each four's samples in turn."""

    def emit(b: Any, *values: Any) -> None:
        source, apart, parts, places, weights, nnz, target, count, ahead, pace = values
        v = Vectors(b, work.dtype)
        for case in range(1, _MOST_PARTS + 1):
            starts = [b.gep(source, [b.mul(apart, I64(part))]) for part in range(case)]
            with case_loop(b, parts, case, count) as n:
                sums = [cgutils.alloca_once_value(b, v.constant(0.0, v.scalar)) for _ in range(4)]
                with cgutils.for_range(b, nnz) as loop:
                    first = b.mul(b.add(b.mul(n, nnz), loop.index), I64(4))
                    prefetch_lines(v, b.add(ahead, b.mul(first, pace)), 2 * VECTOR_BYTES)
                    for j, total in enumerate(sums):
                        place = b.zext(b.load(b.gep(places, [t := b.add(first, I64(j))])), I64)
                        mine = b.gep(weights, [b.mul(t, I64(4))])
                        point = _joined(v, [v.load(p, place, work.dtype) for p in starts], mine)
                        b.store(v.multiply_add(point, v.splat(b.load(mine)), b.load(total)), total)
                for j, total in enumerate(sums):
                    place = b.mul(b.add(b.mul(n, I64(4)), I64(j)), I64(v.lanes))
                    v.store(b.load(total), target, place, dst.dtype)

    return typed(
        types.void, (work, apart, parts, places, weights, nnz, dst, count, ahead, pace), emit
    )


@inlined
def _blocks(a: Arguments) -> int:
    return a.parts << max(0, a.bits - 8)


@inlined
def _ragged_leaf(
    src: Pointer, runs: int, step: int, length: int, pitch: int, spare: Pointer
) -> Pointer:
    """A copy of so many runs, ``pitch`` apart, among zeros."""
    padded = pointer_like(src, address(spare))
    clear(padded, _LEAF * lanes(spare))
    for r in range(runs):
        copy(at(src, r * step), at(padded, r * pitch), length)
    return padded


@helper
def _finish_block(a: Arguments, block: Pointer, filled: int, ahead: int, pace: int) -> int:
    """The stages above its leaves. Columns from ``filled`` on are zero."""
    size, n = 1 << min(8, a.bits), lanes(block)
    done = max(0, filled + _LEAF - 1) & -_LEAF
    if done < size:
        clear(at(block, done * n), (size - done) * n)
    if filled > 0:
        _near_sweep(block, block, 0, _LEAF, min(8, a.bits) - 4, None, ahead, pace)
    return ahead + size * pace * (filled > 0)


@helper
def _finish_parts(a: Arguments, work: Pointer, ahead: int, pace: int) -> int:
    for part in range(a.parts if a.bits > 8 else 0):
        first = at(work, (part << a.bits - 8) * _PITCH * lanes(work))
        _far_sweep(first, first, 0, _BLOCK, a.bits - 8, None, ahead, pace)
        ahead += pace << a.bits
    return ahead


@helper
def _write_samples(
    a: Arguments,
    work: Pointer,
    sums: Pointer,
    out: np.ndarray,
    r: int,
    spare: Pointer,
    ahead: int,
    pace: int,
) -> None:
    n, ahead = lanes(work), _finish_parts(a, work, ahead, pace)
    apart, last = (_PITCH * n) << max(0, a.bits - 8), min(n, out.shape[0] - r) - 1
    _sample(work, apart, a.parts, a.places, a.weights, a.nnz, sums, a.padded // 4, ahead, pace)
    soon, speed = address(row(out, r + n)), n * itemsize(start(out))
    from_lanes(
        sums, n, row(out, r), row_step(out), last, out.shape[1], a.scale, None, spare, soon, speed
    )


@Kernel
def _forward(a: Arguments, x: np.ndarray, out: np.ndarray, first: int) -> None:
    (count, width), n, step = x.shape, lanes(start(x)), row_step(x)
    spare = allocate(start(x), (_blocks(a) * _PITCH + a.padded) * n)
    sums, work = at(spare, SPARE), at(spare, SPARE + a.padded * n)
    # The next group's prefetching is spread over all passes.
    vectors = 2 * width + (a.bits > 8) * (a.parts << a.bits) + a.nnz * a.padded
    pace = -(-n * width * itemsize(start(x)) // vectors)
    for r in range(0, count, n):
        last, ahead = min(n, count - r) - 1, address(row(x, r + n))
        for number in range(_blocks(a)):
            column, block = number * _BLOCK, at(work, number * _PITCH * n)
            whole = max(0, min(_BLOCK, width - column)) & -_LEAF
            source, signs = at(row(x, r), column), at(a.signs, column)
            _leaves(source, step, last, signs, block, whole // _LEAF, ahead, pace)
            if whole < min(_BLOCK, width - column):
                rest = width - column - whole
                source = _ragged_leaf(at(source, whole), last + 1, step, rest, _LEAF, spare)
                _leaves(source, _LEAF, last, at(signs, whole), at(block, whole * n), 1, ahead, 0)
            ahead = _finish_block(a, block, width - column, ahead + whole * pace, pace)
        _write_samples(a, work, sums, out, r, spare, ahead, pace)
    release(spare)


@Kernel
def _forward_by_columns(a: Arguments, x: np.ndarray, out: np.ndarray, first: int) -> None:
    """Of at least a group of rows, in column-major order. The last group overlaps."""
    (count, width), n, size = x.shape, lanes(start(x)), itemsize(start(x))
    step, room = x.strides[1] // size, (_blocks(a) * _PITCH + 2) * n
    most = min(_GROUPS, -(-count // n), _GROUPS_BYTES * n // (room * VECTOR_BYTES))
    spare = allocate(start(x), most * room + a.padded * n)
    sums, work, idle = at(spare, SPARE), at(spare, SPARE + a.padded * n), address(spare)
    for top in range(0, count, most * n):
        groups = min(most, -(-(count - top) // n))
        for column in range(0, width, _LEAF):
            place = (column + column // _BLOCK * (_PITCH - _BLOCK)) * n
            for g in range(groups):
                source, stride = at(row(x, min(top + g * n, count - n)), column * step), step
                for j in range(g * _LEAF // groups, (g + 1) * _LEAF // groups):
                    soon = address(at(row(x, top), (column + _LEAF + j) * step))
                    for i in range(0, groups * n * size + 63, 64):
                        prefetch(soon + i)
                if width - column < _LEAF:
                    source, stride = _ragged_leaf(source, width - column, step, n, n, spare), n
                _leaves(
                    source, stride, None, at(a.signs, column), at(work, g * room + place), 1, 0, 0
                )
        for g in range(groups):
            mine = at(work, g * room)
            for number in range(_blocks(a)):
                _finish_block(a, at(mine, number * _PITCH * n), width - number * _BLOCK, idle, 0)
            _write_samples(a, mine, sums, out, min(top + g * n, count - n), spare, idle, 0)
    release(spare)


@intrinsic
def _leaves_in_place(_: Any, work: Any, count: Any, ahead: Any, pace: Any) -> Any:
    def emit(b: Any, block: Any, count: Any, ahead: Any, pace: Any) -> None:
        v = Vectors(b, work.dtype)
        with cgutils.for_range(b, count) as loop:
            first = b.mul(loop.index, I64(_LEAF))
            prefetch_lines(v, b.add(ahead, b.mul(first, pace)), _LEAF * VECTOR_BYTES // 2)
            places = [b.mul(b.add(first, I64(j)), I64(v.lanes)) for j in range(_LEAF)]
            leaf = across(v, [v.load(block, i, work.dtype) for i in places])
            for i, x in zip(places, leaf, strict=True):
                v.store(x, block, i, work.dtype)

    return typed(types.void, (work, count, ahead, pace), emit)


@Kernel
def _adjoint(a: Arguments, y: np.ndarray, out: np.ndarray, first: int) -> None:
    """There is one part. The samples are distinct, so each is a plain store."""
    (count, width), n, size = out.shape, lanes(start(y)), 1 << min(8, a.bits)
    spare = allocate(start(y), (_blocks(a) * _PITCH + a.padded) * n)
    values, work = at(spare, SPARE), at(spare, SPARE + a.padded * n)
    pace = -(-n * width * itemsize(start(out)) // ((2 + (a.bits > 8) << a.bits) + width))
    for r in range(0, count, n):
        last, ahead = min(n, count - r) - 1, address(row(out, r + n))
        to_lanes(row(y, r), row_step(y), last, y.shape[1], values, n, spare)
        clear(work, ((_blocks(a) - 1) * _PITCH + size) * n)
        for s in range(0, a.nnz * a.padded, a.padded):
            for i in range(y.shape[1]):
                move(at(values, i * n), at(work, a.places[s + i]), a.weights[s + i], None, 0)
        for number in range(_blocks(a)):
            block = at(work, number * _PITCH * n)
            _leaves_in_place(block, size // _LEAF, ahead, pace)
            ahead = _finish_block(a, block, size, ahead + size * pace, pace)
        ahead = _finish_parts(a, work, ahead, pace)
        for column in range(0, width, _BLOCK):
            block, target = at(work, column // _BLOCK * _PITCH * n), at(row(out, r), column)
            some, signs = min(_BLOCK, width - column), at(a.signs, column)
            from_lanes(
                block, n, target, row_step(out), last, some, a.scale, signs, spare, ahead, pace
            )
            ahead += some * pace
    release(spare)


def _part_bits(m: LinearMap) -> int:
    """By the instructions of a third pass, against those of sampling more parts."""

    def cost(bits: int) -> float:
        parts = -(-m.in_dim // 2**bits)
        passing = (parts << bits) * (4.5 + (bits - 5.5) * (bits > 8))
        return passing + fjlt.nnz(m) * m.out_dim * (2 * parts + 2 * (parts - 1).bit_length())

    most = max(4, fwht.bits(m))
    return min(range(max(min(8, most), most - 3), min(12, most) + 1), key=cost)


def bound(m: LinearMap, dtype: np.dtype, columns: np.ndarray, weights: np.ndarray) -> list[Bound]:
    """For these padded samples: the kernel, and one for column-major input if there is any."""
    bits, n = max(4, fwht.bits(m)) if m.adjoint else _part_bits(m), VECTOR_BYTES // weights.itemsize
    (nnz, padded), (high, low) = columns.shape, np.divmod(columns, 1 << bits)
    places = (low + low // _BLOCK * (_PITCH - _BLOCK)) * n
    if not m.adjoint:
        weights = np.stack(
            [weights, *(1 - 2 * (high >> i & 1) for i in range(3))], -1, dtype=weights.dtype
        )
        places, weights = (
            t.reshape(nnz, padded // 4, -1).swapaxes(0, 1) for t in (places, weights)
        )
    flips = _random.signs(signs.key(m), np.arange(m.in_dim + _LEAF)).astype(weights.dtype)
    tables = (
        _plans.kept(np.ascontiguousarray(t)) for t in (flips, places.astype(np.uint32), weights)
    )
    arguments = Arguments(fjlt.scale(m), bits, -(-m.in_dim // 2**bits), nnz, padded, *tables)
    kernels = [_adjoint] if m.adjoint else [_forward, _forward_by_columns]
    return [Bound(kernel, dtype, arguments) for kernel in kernels]
