"""The Walsh-Hadamard transform of one block, in registers and cache.

Stages always run in order of stride, so the bits do not depend on how they are grouped, and so
not on the CPU either.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gpujl.backends.cpu.jit import helper, inlined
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
from gpujl.backends.cpu.vectors import I64, VECTOR_BYTES, Vectors

# Half of the vector registers hold values: 16 of AVX-512's 32, else 8.
RADIX_BITS = 4 if VECTOR_BYTES == 64 else 3


def _inside(v: Vectors, vector: Any) -> Any:
    """The stages within one vector, each a shuffle and a multiply-add."""
    for bit in (1 << level for level in range(v.lanes.bit_length() - 1)):
        partner = v.shuffle(vector, vector, [i ^ bit for i in range(v.lanes)])
        sign = ir.Constant(v.type, [-1.0 if i & bit else 1.0 for i in range(v.lanes)])
        vector = v.multiply_add(vector, sign, partner)
    return vector


def _across(v: Vectors, fetch: Any, first: int, count: int) -> list[Any]:
    """The stages between ``count`` vectors, depth first so that few are live at once."""
    if count == 1:
        return [fetch(first)]
    half = count // 2
    pairs = list(zip(*(_across(v, fetch, i, half) for i in (first, first + half)), strict=True))
    return [v.b.fadd(*pair) for pair in pairs] + [v.b.fsub(*pair) for pair in pairs]


def _butterfly(inside: bool, radices: range) -> Any:
    """An intrinsic that transforms ``2**radix`` vectors, ``stride`` elements apart.

    It flips its input by ``signs`` from bit ``index`` on and multiplies its output by ``scale``,
    each unless None. For each vector it prefetches one line, from ``ahead`` in steps of ``pace``.
    """

    @intrinsic
    def butterfly(
        _: Any, src: Any, dst: Any, stride: Any, radix: Any,
        signs: Any, index: Any, scale: Any, ahead: Any, pace: Any,
    ) -> Any:  # fmt: skip
        def emit(b: Any, *values: Any) -> None:
            source, target, stride, radix, bits, index, factor, ahead, pace = values
            v = Vectors(b, src.dtype)

            def fetch(i: int) -> Any:
                v.prefetch(b.add(ahead, b.mul(pace, I64(i))))
                vector = v.load(source, b.mul(stride, I64(i)), src.dtype)
                if signs != types.none:
                    vector = v.flip(vector, bits, b.add(index, I64(i * v.lanes)))
                return _inside(v, vector) if inside else vector

            done = b.append_basic_block()
            switch = b.switch(radix, done)
            for case in radices:
                switch.add_case(I64(case), block := b.append_basic_block())
                b.position_at_end(block)
                for i, vector in enumerate(_across(v, fetch, 0, 1 << case)):
                    vector = vector if scale == types.none else scaled(v, vector, factor)
                    v.store(vector, target, b.mul(stride, I64(i)), dst.dtype)
                b.branch(done)
            b.position_at_end(done)

        return typed(types.void, (src, dst, stride, radix, signs, index, scale, ahead, pace), emit)

    return butterfly


_short = _butterfly(True, range(RADIX_BITS + 1))
_leaf = _butterfly(True, range(RADIX_BITS, RADIX_BITS + 1))
combine = _butterfly(False, range(1, RADIX_BITS + 1))


@inlined
def lane_bits(p: Pointer) -> int:
    return 4 if lanes(p) == 16 else 3 if lanes(p) == 8 else 2


@inlined
def _radix(done: int, bits: int, work: Pointer) -> int:
    """Stages in the next pass. Lines 4 KiB apart share a cache set, which has 8 ways."""
    return min(bits - done, RADIX_BITS if itemsize(work) << done < 4096 else 3)


@inlined
def passes(bits: int, work: Pointer) -> int:
    count, done = 1, lane_bits(work) + RADIX_BITS
    while done < bits:
        done += _radix(done, bits, work)
        count += 1
    return count


@helper
def transform(
    src: Pointer, valid: int, dst: Pointer, bits: int, signs: Pointer, scale: float | None,
    work: Pointer, spare: Pointer, ahead: int, pace: int,
) -> int:  # fmt: skip
    """``dst = scale * H D src`` on ``2**bits`` points, at least a vector; src ends at ``valid``.

    ``work`` holds the block between passes and may be ``dst``. Returns the advanced ``ahead``.
    """
    step = lanes(work)
    leaf_bits = min(bits, lane_bits(work) + RADIX_BITS)
    leaf = 1 << leaf_bits
    for first in range(0, 1 << bits, leaf):
        source = at(src, first)
        if first < valid < first + leaf:
            source = pointer_like(src, address(spare))
            clear(source, leaf)
            copy(at(src, first), source, valid - first)
        if first >= valid:
            clear(at(work, first), leaf)
        elif bits == leaf_bits:
            _short(source, dst, step, bits - lane_bits(work), signs, 0, scale, ahead, pace)
            return ahead + (pace << (bits - lane_bits(work)))
        else:
            _leaf(source, at(work, first), step, RADIX_BITS, signs, first, None, ahead, pace)
            ahead += pace << RADIX_BITS

        # Combine each run of leaves as soon as it is whole, while it is still in cache.
        end, done = first + leaf, leaf_bits
        while done < bits:
            radix = _radix(done, bits, work)
            stride, size = 1 << done, 1 << (done + radix)
            if end & (size - 1):
                break
            done += radix
            for i in range(end - size, end - size + stride, step):
                if scale is not None and done == bits:
                    combine(at(work, i), at(dst, i), stride, radix, None, 0, scale, ahead, pace)
                else:
                    combine(at(work, i), at(work, i), stride, radix, None, 0, None, ahead, pace)
                ahead += pace << radix
    return ahead
