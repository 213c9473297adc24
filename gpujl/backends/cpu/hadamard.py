"""The batched transform and the sign diagonal."""

import numpy as np

from gpujl._threads import run_tasks
from gpujl.backends.arrays import spans, sum_dtype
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
from gpujl.backends.cpu.jit import Kernel
from gpujl.backends.cpu.rows import AHEAD, SPARE, aligned, fill_signs, move_row, row, row_step
from gpujl.backends.cpu.simd import address, at, clear, copy, itemsize, lanes, pointer_like, start
from gpujl.backends.operators import Hadamard, Signs

_BLOCK_BITS = 20  # Wider rows are transformed in blocks, which threads share, and then combined.
_SCRATCH_BITS = 16  # Wider blocks are worked on in the output, since both would not fit in cache.


@Kernel
def _flip(
    x: np.ndarray,
    out: np.ndarray,
    key: np.uint64,
    first: int,
    words: np.ndarray,
    scratch: np.ndarray,
) -> None:
    fill_signs(start(words), key, first, x.shape[1])
    for r in range(x.shape[0]):
        move_row(row(x, r), row(out, r), x.shape[1], 1.0, start(words), aligned(scratch))


def signs(op: Signs, x: np.ndarray, out: np.ndarray) -> None:
    def apply(x: np.ndarray, out: np.ndarray, first: int) -> None:
        _flip(x, out, op.key, first, sign_words(x.shape[1]), tasks.scratch(0, out.dtype))

    tasks.run_mapping(apply, x, out, 1 << _BLOCK_BITS)


def sign_words(count: int) -> np.ndarray:
    return np.zeros((count + SPARE) // 64 + 1, np.uint64)


@Kernel
def _transform_rows(
    x: np.ndarray, out: np.ndarray, bits: int, signed: int, key: np.uint64, first: int,
    scale: float, words: np.ndarray, scratch: np.ndarray, in_output: int,
) -> None:  # fmt: skip
    width, spare, signs = x.shape[1], aligned(scratch), start(words)
    work, size = at(spare, SPARE), itemsize(start(x))
    if signed:
        fill_signs(signs, key, first, width)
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
            start(x), row_step(x), start(out), row_step(out), x.shape[0], radix,
            signs, scale, ahead, x.strides[0] >> radix,
        )  # fmt: skip
    else:
        stop, pace = last_stages(bits, work), -(-lanes(work) * size // passes(bits, work))
        for r in range(x.shape[0]):
            ahead = address(row(x, r + rows_ahead))
            if in_output:
                work = pointer_like(work, address(row(out, r)))
            ahead = transform(row(x, r), width, bits, signs, work, stop, spare, ahead, pace)
            finish(work, row(out, r), stop, bits, scale, ahead, pace)


@Kernel
def _combine(
    src: np.ndarray, dst: np.ndarray, done: int, radix: int, scale: float, first: int, count: int
) -> None:
    """Stages ``done`` to ``done + radix`` of one row, for ``count`` butterflies from ``first``."""
    i = (first >> done << (done + radix)) + (first & ((1 << done) - 1))
    source, target = at(start(src), i), at(start(dst), i)
    sweep(source, target, 1 << done, count // lanes(source), radix, scale, address(source), 0)


def _blocks(op: Hadamard, bits: int, scale: float) -> tasks.Apply:
    def apply(x: np.ndarray, out: np.ndarray, first: int) -> None:
        in_output = bits > _SCRATCH_BITS and out.itemsize > 2
        scratch = tasks.scratch(0 if in_output else max(x.shape[1], SPARE), out.dtype)
        signed, key = op.key is not None, op.key or np.uint64(0)
        words = sign_words(x.shape[1])
        _transform_rows(x, out, bits, signed, key, first, scale, words, scratch, in_output)

    return apply


def hadamard(op: Hadamard, x: np.ndarray, out: np.ndarray) -> None:
    bits = op.in_dim.bit_length() - 1
    if bits <= _BLOCK_BITS:
        return tasks.run_mapping(_blocks(op, bits, op.scale), x, out, op.in_dim)
    # One rounding at the end means that a 16-bit row is held in float32 between passes.
    direct = tasks.ready(out, sum_dtype(out.dtype))
    held = None if direct else np.empty((1, op.in_dim), sum_dtype(out.dtype))
    for r in spans(len(x), 1):
        work = out[r] if held is None else held
        tasks.run_mapping(_blocks(op, _BLOCK_BITS, 1.0), x[r], work, 1 << _BLOCK_BITS)
        for done in range(_BLOCK_BITS, bits, 3):
            radix = min(3, bits - done)
            last = done + radix == bits
            target = out[r] if last and tasks.ready(out, out.dtype) else work
            _combine_row(work, target, done, radix, op.scale if last else 1.0)
        if not tasks.ready(out, out.dtype):
            tasks.assign(out[r], work)


def _combine_row(src: np.ndarray, dst: np.ndarray, done: int, radix: int, scale: float) -> None:
    count = 1 << (_BLOCK_BITS - radix)
    run_tasks(
        lambda first: _combine(src, dst, done, radix, scale, first, count),
        range(0, src.size >> radix, count),
    )
