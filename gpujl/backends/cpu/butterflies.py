"""The Walsh-Hadamard transform of one block, in registers and cache.

Stages always run in order of stride, so the bits do not depend on how they are grouped, and so
not on the CPU either.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpujl.backends.cpu.jit import inlined
from gpujl.backends.cpu.simd import (
    Pointer,
    address,
    at,
    clear,
    copy,
    itemsize,
    lanes,
    pointer_like,
    scaled,
    typed,
)
from gpujl.backends.cpu.vectors import I8, I64, VECTOR_BYTES, Vectors

# 16 vectors at a time. AVX2 has to spill a few of them, which costs less than another pass.
RADIX_BITS = 4


def inside(v: Vectors, vectors: list[Any], first: int = 0) -> list[Any]:
    """The stages within each vector, from ``first`` on: a shuffle and a multiply-add apiece."""
    for bit in (1 << level for level in range(first, v.lanes.bit_length() - 1)):
        order = [i ^ bit for i in range(v.lanes)]
        sign = ir.Constant(v.type, [-1.0 if i & bit else 1.0 for i in range(v.lanes)])
        vectors = [v.multiply_add(x, sign, v.shuffle(x, x, order)) for x in vectors]
    return vectors


def across(v: Vectors, vectors: list[Any]) -> list[Any]:
    """The stages between vectors."""
    if len(vectors) == 1:
        return vectors
    half = len(vectors) // 2
    pairs = list(zip(across(v, vectors[:half]), across(v, vectors[half:]), strict=True))
    return [v.b.fadd(*pair) for pair in pairs] + [v.b.fsub(*pair) for pair in pairs]


@contextmanager
def case_loop(b: Any, value: Any, case: int, count: Any) -> Iterator[Any]:
    """If ``value`` is ``case``, a loop of ``count`` steps: one choice, then straight-line code."""
    with b.if_then(b.icmp_signed("==", value, I64(case))), cgutils.for_range(b, count) as loop:
        yield loop.index


def prefetch_lines(v: Vectors, ahead: Any, size: int) -> None:
    for offset in range(0, size, 64):
        v.prefetch(v.b.add(ahead, I64(offset)))


def _leaves(whole_rows: bool) -> Any:
    """An intrinsic for the first stages of ``count`` runs of ``2**radix`` adjacent vectors.

    The runs are whole rows, which share their signs, or follow each other in a row. ``signs`` and
    ``scale`` may be None. Prefetching starts at ``ahead`` and advances ``pace`` bytes a vector.
    """

    @intrinsic
    def leaves(
        _: Any,
        src: Any,
        src_step: Any,
        dst: Any,
        dst_step: Any,
        count: Any,
        radix: Any,
        signs: Any,
        scale: Any,
        ahead: Any,
        pace: Any,
    ) -> Any:
        def emit(b: Any, *values: Any) -> None:
            source, src_step, target, dst_step, count, radix, bits, factor, ahead, pace = values
            v = Vectors(b, src.dtype)
            for case in range(0 if whole_rows else RADIX_BITS, RADIX_BITS + 1):
                size = v.lanes << case
                with case_loop(b, radix, case, count) as n:
                    run = b.gep(source, [b.mul(n, src_step)])
                    start = b.add(ahead, b.mul(n, b.shl(pace, I64(case))))
                    prefetch_lines(v, start, size * src.dtype.bitwidth // (8 if whole_rows else 16))
                    offsets = range(0, size, v.lanes)
                    vectors = [v.load(run, I64(i), src.dtype) for i in offsets]
                    if signs != types.none:
                        mine = bits if whole_rows else v.skip_bits(bits, n, size)
                        vectors = [v.flip(vectors[i // v.lanes], mine, I64(i)) for i in offsets]
                    groups = (inside(v, vectors[i : i + 4]) for i in range(0, len(vectors), 4))
                    vectors = across(v, [x for group in groups for x in group])
                    run = b.gep(target, [b.mul(n, dst_step)])
                    for i, x in zip(offsets, vectors, strict=True):
                        x = x if scale == types.none else scaled(v, x, factor)
                        v.store(x, run, I64(i), dst.dtype)

        arguments = (src, src_step, dst, dst_step, count, radix, signs, scale, ahead, pace)
        return typed(types.void, arguments, emit)

    return leaves


def sweeps(most: int, vectors_apart: int | None = None) -> Any:
    """An intrinsic for ``count`` adjacent butterflies of ``2**radix`` vectors, ``stride`` apart.

    The radix is at ``most`` so much. A constant stride frees the registers for a larger one.
    """

    @intrinsic
    def sweep(
        _: Any,
        src: Any,
        dst: Any,
        stride: Any,
        count: Any,
        radix: Any,
        scale: Any,
        ahead: Any,
        pace: Any,
    ) -> Any:
        def emit(b: Any, *values: Any) -> None:
            source, target, stride, count, radix, factor, ahead, pace = values
            v = Vectors(b, src.dtype)
            stride = I64(v.lanes * vectors_apart) if vectors_apart else stride
            for case in range(1, most + 1):
                with case_loop(b, radix, case, count) as n:
                    start = b.add(ahead, b.mul(n, b.shl(pace, I64(case))))
                    prefetch_lines(v, start, VECTOR_BYTES << case >> 1)
                    first = b.mul(n, I64(v.lanes))
                    places = [b.add(first, b.mul(stride, I64(i))) for i in range(1 << case)]
                    vectors = across(v, [v.load(source, i, src.dtype) for i in places])
                    for i, x in zip(places, vectors, strict=True):
                        x = x if scale == types.none else scaled(v, x, factor)
                        v.store(x, target, i, dst.dtype)

        return typed(types.void, (src, dst, stride, count, radix, scale, ahead, pace), emit)

    return sweep


@intrinsic
def _bits_from(_: Any, signs: Any, column: Any) -> Any:
    """``signs`` from a column that is a multiple of 8, or None for None."""

    def emit(b: Any, bits: Any, column: Any) -> Any:
        return b.bitcast(
            b.gep(b.bitcast(bits, I8.as_pointer()), [b.lshr(column, I64(3))]), bits.type
        )

    return typed(signs, (signs, column), emit if signs != types.none else lambda *_: None)


short_rows, _run_of_leaves = _leaves(True), _leaves(False)
_first_sweep = sweeps(RADIX_BITS, 1 << RADIX_BITS)
sweep = sweeps(3)  # Lines 4 KiB apart share a cache set, which has 8 ways: so 8 vectors at most.


@inlined
def lane_bits(p: Pointer) -> int:
    return 4 if lanes(p) == 16 else 3 if lanes(p) == 8 else 2


@inlined
def leaf_bits(p: Pointer) -> int:
    return lane_bits(p) + RADIX_BITS


@inlined
def passes(bits: int, work: Pointer) -> int:
    """How often ``transform`` goes over a block, counting at least the two that prefetch."""
    return 2 + max(0, bits - leaf_bits(work) - RADIX_BITS + 2) // 3


@inlined
def _padded(src: Pointer, valid: int, size: int, spare: Pointer) -> Pointer:
    """``src``, or a copy that goes on with zeros up to ``size``."""
    if valid >= size:
        return src
    padded = pointer_like(src, address(spare))
    clear(at(padded, valid), size - valid)
    copy(src, padded, valid)
    return padded


@inlined
def transform(
    src: Pointer,
    valid: int,
    bits: int,
    signs: Pointer,
    work: Pointer,
    stop: int,
    spare: Pointer,
    ahead: int,
    pace: int,
) -> int:
    """``work = H D src`` on ``2**bits`` points, a vector or more. ``src`` is zero from ``valid``.

    Stages from ``stop`` on are left out. Returns ``ahead``, advanced by the prefetching.
    """
    low = leaf_bits(work)
    if bits <= low:
        source = _padded(src, valid, 1 << bits, spare)
        short_rows(source, 0, work, 0, 1, bits - lane_bits(work), signs, None, ahead, pace)
        return ahead + (pace << bits >> lane_bits(work))
    leaf, tile_bits = 1 << low, min(stop, low + RADIX_BITS)
    for tile in range(1 << (bits - tile_bits)):
        first, end = tile << tile_bits, (tile + 1) << tile_bits
        column = first
        while column < min(valid, end):  # The whole leaves, then a ragged one.
            source = _padded(at(src, column), valid - column, leaf, spare)
            count = max(1, (min(valid, end) - column) >> low)
            mine = _bits_from(signs, column)
            _run_of_leaves(
                source, leaf, at(work, column), leaf, count, RADIX_BITS, mine, None, ahead, pace
            )
            column += count << low
            ahead += pace * count << RADIX_BITS
        if column < end:
            clear(at(work, column), end - column)
        ahead = above_leaves(work, end, tile_bits, stop, ahead, pace)
    return ahead


@inlined
def above_leaves(work: Pointer, end: int, tile_bits: int, stop: int, ahead: int, pace: int) -> int:
    """The stages above the leaves of the tile that ends at ``end``, and of each run of tiles that
    it completes, while that is still in cache."""
    block = at(work, end - (1 << tile_bits))
    _first_sweep(block, block, 0, 1 << RADIX_BITS, tile_bits - leaf_bits(work), None, ahead, pace)
    ahead += pace << tile_bits >> lane_bits(work)
    done = tile_bits
    while done < stop:
        radix = min(3, stop - done)
        size = 1 << (done + radix)
        if end & (size - 1):
            break
        block = at(work, end - size)
        sweep(block, block, 1 << done, 1 << done >> lane_bits(work), radix, None, ahead, pace)
        ahead += pace * size >> lane_bits(work)
        done += radix
    return ahead


@inlined
def last_stages(bits: int, work: Pointer) -> int:
    """The first stage of the last pass, which ``finish`` runs, for a block above a leaf."""
    return leaf_bits(work) if bits <= leaf_bits(work) + RADIX_BITS else bits - 3


@inlined
def finish(
    work: Pointer, dst: Pointer, done: int, bits: int, scale: float, ahead: int, pace: int
) -> None:
    """``dst = scale *`` the stages of ``work`` from ``done`` on. ``dst`` may be ``work``."""
    step, stride = lanes(work), 1 << done
    # A store across two cache lines costs several. So start at a boundary, and cover each end
    # with a butterfly that overlaps its neighbour.
    shift = 0 if address(work) == address(dst) else -address(dst) // itemsize(dst) & (step - 1)
    for part in range(3 if shift else 1):
        first = shift if part == 0 else 0 if part == 1 else stride - step
        count = (stride - shift) >> lane_bits(work) if part == 0 else 1
        source, target = at(work, first), at(dst, first)
        if done == leaf_bits(work):
            _first_sweep(source, target, 0, count, bits - done, scale, ahead, pace)
        else:
            sweep(source, target, stride, count, bits - done, scale, ahead, pace)
        ahead += pace * count << (bits - done)
