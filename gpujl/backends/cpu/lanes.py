"""Rows in the lanes of vectors: a vector holds one column of a group of rows.

Then any linear map is plain additions of whole vectors, with no shuffle. Where a group is short,
the rows beyond number ``last`` repeat that one.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpujl.backends.cpu.butterflies import prefetch_lines
from gpujl.backends.cpu.jit import helper
from gpujl.backends.cpu.simd import (
    Pointer,
    address,
    at,
    clear,
    copy,
    lanes,
    pointer_like,
    scaled,
    typed,
)
from gpujl.backends.cpu.vectors import I64, Vectors


def four_columns(
    v: Vectors, rows: list[Any], column: Any, element: Any, signs: Any = None
) -> list[Any]:
    """Loads of four values from each row leave only shuffles within 16 bytes, the cheap kind."""
    parts = [v.load_joined(rows[r::4], column, element) for r in range(4)]
    if signs is not None:
        four = v.load_raw(signs, column, v.scalar, 4)
        parts = [v.b.fmul(x, v.shuffle(four, four, [i % 4 for i in range(v.lanes)])) for x in parts]
    return v.transpose(parts)


@intrinsic
def _squares_in(_: Any, src: Any, step: Any, last: Any, dst: Any, pitch: Any, count: Any) -> Any:
    def emit(
        b: Any, source: Any, step: Any, last: Any, target: Any, pitch: Any, count: Any
    ) -> None:
        v = Vectors(b, src.dtype)
        rows = v.rows(source, step, last)
        with cgutils.for_range(b, count) as loop:
            first = b.mul(loop.index, I64(v.lanes))
            for j, x in enumerate(v.transpose([v.load(p, first, src.dtype) for p in rows])):
                v.store(x, target, b.mul(b.add(first, I64(j)), pitch), dst.dtype)

    return typed(types.void, (src, step, last, dst, pitch, count), emit)


@intrinsic
def _squares_out(
    _: Any,
    src: Any,
    pitch: Any,
    dst: Any,
    step: Any,
    last: Any,
    count: Any,
    scale: Any,
    signs: Any,
    ahead: Any,
    pace: Any,
) -> Any:
    def emit(b: Any, *values: Any) -> None:
        source, pitch, target, step, last, count, scale, flips, ahead, pace = values
        v = Vectors(b, src.dtype)
        rows = v.rows(target, step, last)
        with cgutils.for_range(b, count) as loop:
            first = b.mul(loop.index, I64(v.lanes))
            prefetch_lines(v, b.add(ahead, b.mul(first, pace)), v.lanes**2 * v.bits // 8)
            ones = (
                v.constant(1.0, v.scalar)
                if signs == types.none
                else v.load(flips, first, src.dtype)
            )
            places = (b.mul(b.add(first, I64(j)), pitch) for j in range(v.lanes))
            square, factors = [v.load(source, i, src.dtype) for i in places], scaled(v, ones, scale)
            for x, p in zip(v.transpose(square), rows, strict=True):
                v.store(b.fmul(x, factors), p, first, dst.dtype)

    arguments = src, pitch, dst, step, last, count, types.float64, signs, ahead, pace
    return typed(types.void, arguments, emit)


@intrinsic
def _from(_: Any, signs: Any, column: Any) -> Any:
    """``at``, or None for None."""
    emit = (lambda *_: None) if signs == types.none else (lambda b, p, i: b.gep(p, [i]))
    return typed(signs, (signs, column), emit)


@helper
def to_lanes(
    src: Pointer, step: int, last: int, width: int, dst: Pointer, pitch: int, spare: Pointer
) -> None:
    """Column j goes to ``dst[j * pitch]``. Zeros follow, up to a whole square."""
    n = lanes(dst)
    _squares_in(src, step, last, dst, pitch, width // n)
    rest = width % n
    if rest:
        padded = pointer_like(src, address(spare))
        clear(padded, n * n)
        for r in range(last + 1):
            copy(at(src, width - rest + r * step), at(padded, r * n), rest)
        _squares_in(padded, n, last, at(dst, (width - rest) * pitch), pitch, 1)


@helper
def from_lanes(
    src: Pointer,
    pitch: int,
    dst: Pointer,
    step: int,
    last: int,
    width: int,
    scale: float,
    signs: Pointer,
    spare: Pointer,
    ahead: int,
    pace: int,
) -> None:
    """The inverse, times ``scale``, and times each column's sign unless ``signs`` is None."""
    n = lanes(src)
    _squares_out(src, pitch, dst, step, last, width // n, scale, signs, ahead, pace)
    rest = width % n
    if rest:
        first = width - rest if width < n else width - n  # The last square overlaps, if it can.
        target, stride = (
            (pointer_like(dst, address(spare)), n) if width < n else (at(dst, first), step)
        )
        mine = _from(signs, first)
        _squares_out(at(src, first * pitch), pitch, target, stride, last, 1, scale, mine, ahead, 0)
        for r in range(last + 1 if width < n else 0):
            copy(at(target, r * n), at(dst, r * step), width)
