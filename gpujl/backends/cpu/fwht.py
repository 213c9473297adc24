"""The batched Walsh-Hadamard transform."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gpujl._threads import run_tasks
from gpujl.arrays.dtypes import result_dtype, sum_dtype
from gpujl.arrays.layout import spans
from gpujl.backends.cpu import tasks
from gpujl.backends.cpu.butterflies import (
    finish,
    lane_bits,
    last_stages,
    leaf_bits,
    passes,
    short_rows,
    sweep,
    transform,
)
from gpujl.backends.cpu.jit import Bound, Kernel, inlined, packed
from gpujl.backends.cpu.rows import (
    AHEAD,
    SPARE,
    allocate,
    fill_signs,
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
)
from gpujl.backends.protocol import Run
from gpujl.maps import LinearMap, fwht, signs

_BLOCK_BITS = 20  # Wider rows are transformed in blocks, which threads share, and then combined.
_NEAR = 2**15  # Bytes. In a row that outgrows the cache, prefetching runs only so far ahead.


class Arguments(NamedTuple):
    bits: int
    key: np.uint64
    scale: float


@inlined
def _no_signs(room: Pointer, key: np.uint64, first: int, count: int) -> None:
    return None


@cache
def _kernel(signed: bool) -> Kernel:
    signs_of: Any = fill_signs if signed else _no_signs

    def transform_rows(a: Arguments, x: np.ndarray, out: np.ndarray, first: int) -> None:
        width, bits, scale, size = x.shape[1], a.bits, a.scale, itemsize(start(x))
        spare = allocate(start(x), sign_room(width) + max(width, SPARE))
        work = at(spare, SPARE + sign_room(width))
        signs = signs_of(at(spare, SPARE), a.key, first, width)
        rows_ahead = -(-AHEAD // (width * size))
        if width < lanes(work):
            result = pointer_like(start(out), address(work))
            for r in range(x.shape[0]):
                padded = pointer_like(start(x), address(spare))
                clear(padded, lanes(work))
                copy(row(x, r), padded, width)
                short_rows(padded, 0, result, 0, 1, 0, signs, scale, address(spare), 0)
                copy(result, row(out, r), width)
        elif bits <= leaf_bits(work):
            radix, ahead = bits - lane_bits(work), address(row(x, rows_ahead))
            short_rows(
                start(x),
                row_step(x),
                start(out),
                row_step(out),
                x.shape[0],
                radix,
                signs,
                scale,
                ahead,
                x.strides[0] >> radix,
            )
        else:
            stop, pace = last_stages(bits, work), -(-lanes(work) * size // passes(bits, work))
            for r in range(x.shape[0]):
                ahead = address(row(x, r + rows_ahead))
                if width * size > 4 * _NEAR:
                    ahead, pace = (
                        address(row(x, r)) + _NEAR,
                        lanes(work) * size // passes(stop, work),
                    )
                ahead = transform(row(x, r), width, bits, signs, work, stop, spare, ahead, pace)
                finish(work, row(out, r), stop, bits, scale, ahead, pace)
        release(spare)

    return Kernel(transform_rows, (signed,))


class Stages(NamedTuple):
    done: int
    radix: int
    scale: float


@Kernel
def _combine(a: Stages, src: np.ndarray, dst: np.ndarray, first: int) -> None:
    """More stages of one row, for a block's worth of butterflies from ``first``."""
    i = (first >> a.done << (a.done + a.radix)) + (first & ((1 << a.done) - 1))
    source, target = at(start(src), i), at(start(dst), i)
    count = (1 << (_BLOCK_BITS - a.radix)) // lanes(source)
    sweep(source, target, 1 << a.done, count, a.radix, a.scale, address(source), 0)


def _plan_blocks(m: LinearMap, given: np.dtype, dtype: np.dtype, scale: float) -> Run[np.ndarray]:
    bits = min(fwht.bits(m), _BLOCK_BITS)
    arguments = Arguments(bits, signs.key(m), scale)
    return tasks.plan(
        m,
        given,
        tasks.Kernels(Bound(_kernel(m.seed is not None), dtype, arguments)),
        tasks.mapping,
        1 << bits,
    )


def _combine_row(src: np.ndarray, dst: np.ndarray, stages: Stages) -> None:
    firsts = range(0, src.size >> stages.radix, 1 << (_BLOCK_BITS - stages.radix))
    arguments = packed(stages)
    run_tasks(lambda first: _combine(arguments, src, dst, first), firsts)


def plan_fwht(m: LinearMap, given: np.dtype) -> Run[np.ndarray]:
    bits, dtype = fwht.bits(m), result_dtype(given)
    if bits <= _BLOCK_BITS:
        return _plan_blocks(m, given, dtype, fwht.scale(m))
    blocks = _plan_blocks(m, given, sum_dtype(dtype), 1.0)

    def run(x: np.ndarray, out: np.ndarray) -> None:
        # One rounding at the end means that a 16-bit row is held in float32 between passes.
        direct, addressable = tasks.ready(out, sum_dtype(dtype)), tasks.ready(out, dtype)
        held = None if direct else np.empty((1, m.in_dim), sum_dtype(dtype))
        for r in spans(len(x), 1):
            blocks(x[r], work := out[r] if held is None else held)
            for done in range(_BLOCK_BITS, bits, 3):
                last = done + 3 >= bits
                stages = Stages(done, min(3, bits - done), fwht.scale(m) if last else 1.0)
                _combine_row(work, out[r] if last and addressable else work, stages)
            if not addressable:
                tasks.assign(out[r], work)

    return run
