"""As ``lanes``, with as many rows as fill a cache line, so that a random access wastes nothing."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpujl.backends.cpu.jit import inlined
from gpujl.backends.cpu.lanes import from_lanes, to_lanes
from gpujl.backends.cpu.simd import Pointer, address, at, lanes, sixteen_places, typed
from gpujl.backends.cpu.vectors import I64, VECTOR_BYTES, Vectors, lane_count

LINE = 64
TOGETHER = 16 if VECTOR_BYTES == LINE else 4  # Sums that stay in registers.


def _lines(b: Any, element: Any) -> Vectors:
    return Vectors(b, element, lane_count(element, LINE))


@inlined
def line(p: Pointer) -> int:
    """How many sums of p's elements a line holds."""
    return lanes(p) * (LINE // VECTOR_BYTES)


@inlined
def to_lines(src: Pointer, step: int, rows: int, width: int, dst: Pointer, spare: Pointer) -> None:
    for r in range(0, line(dst), lanes(dst)):
        top = min(r, rows - 1)
        to_lanes(at(src, top * step), step, rows - 1 - top, width, at(dst, r), line(dst), spare)


@inlined
def from_lines(
    src: Pointer, dst: Pointer, step: int, rows: int, width: int, scale: float, spare: Pointer
) -> None:
    n = lanes(src)
    for r in range(0, rows, n):
        target, last = at(dst, r * step), min(n, rows - r) - 1
        from_lanes(
            at(src, r), line(src), target, step, last, width, scale, None, spare, address(spare), 0
        )


@intrinsic
def scatter_lines(_: Any, src: Any, places: Any, weights: Any, dst: Any) -> Any:
    """16 lines: the one at ``dst[places[j]]`` gains ``weights[j]`` times src's j-th."""

    def emit(b: Any, source: Any, places: Any, weights: Any, target: Any) -> None:
        v = _lines(b, src.dtype)
        for j, place in sixteen_places(b, places):
            term, total = (
                v.load(source, I64(j * v.lanes), src.dtype),
                v.load(target, place, dst.dtype),
            )
            weight = v.splat(b.load(b.gep(weights, [I64(j)])))
            v.store(v.multiply_add(term, weight, total), target, place, dst.dtype)

    return typed(types.void, (src, places, weights, dst), emit)


@intrinsic
def add_run(_: Any, src: Any, weight: Any, dst: Any, count: Any) -> Any:
    """``dst += weight * src`` on ``count`` lines."""

    def emit(b: Any, source: Any, factor: Any, target: Any, count: Any) -> None:
        v = _lines(b, dst.dtype)
        with cgutils.for_range(b, count) as loop:
            term = v.load(source, i := b.mul(loop.index, I64(v.lanes)), src.dtype)
            v.store(
                v.multiply_add(term, v.splat(factor), v.load(target, i, dst.dtype)),
                target,
                i,
                dst.dtype,
            )

    return typed(types.void, (src, weight, dst, count), emit)


@intrinsic
def sum_lines(
    _: Any,
    src: Any,
    places: Any,
    weights: Any,
    count: Any,
    dst: Any,
    homes: Any,
    ahead: Any,
    pace: Any,
) -> Any:
    """TOGETHER lines: ``dst[homes[j]]`` is the sum over t of ``weights[t, j] * src[places[t, j]]``.

    Each place, a uint32, is the first element of a line. The tables have ``count`` rows of 16.
    Prefetching starts at ``ahead`` and advances ``pace`` bytes a row.
    """

    def emit(b: Any, *values: Any) -> None:
        source, places, weights, count, target, homes, ahead, pace = values
        v = _lines(b, src.dtype)
        sums = [cgutils.alloca_once_value(b, v.constant(0.0, v.scalar)) for _ in range(TOGETHER)]
        with cgutils.for_range(b, count) as loop:
            for offset in range(0, TOGETHER * 8, LINE):
                v.prefetch(b.add(b.add(ahead, b.mul(loop.index, pace)), I64(offset)))
            for j, total in enumerate(sums):
                t = b.add(b.mul(loop.index, I64(16)), I64(j))
                term = v.load(source, b.zext(b.load(b.gep(places, [t])), I64), src.dtype)
                weight = v.splat(b.load(b.gep(weights, [t])))
                b.store(v.multiply_add(term, weight, b.load(total)), total)
        for j, total in enumerate(sums):
            v.store(b.load(total), target, b.zext(b.load(b.gep(homes, [I64(j)])), I64), dst.dtype)

    return typed(types.void, (src, places, weights, count, dst, homes, ahead, pace), emit)
