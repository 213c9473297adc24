"""FJLT and SRHT: signs, padding, butterflies, sampling and scale in one pass.

H_p is the Kronecker product of H_(p/B) and H_B. So point (high, low) of H D x is the sum over
blocks b of (-1)^popcount(high & b) times point ``low`` of that block's own transform. Each block
is transformed in cache, and only the sampled points are summed.
"""

import numpy as np

from gpujl.backends.arrays import sum_dtype
from gpujl.backends.cpu import fours, tasks
from gpujl.backends.cpu.butterflies import passes, transform
from gpujl.backends.cpu.hadamard import sign_words
from gpujl.backends.cpu.jit import Kernel, helper
from gpujl.backends.cpu.rows import AHEAD, SPARE, aligned, fill_signs, move_row, row
from gpujl.backends.cpu.simd import (
    Pointer,
    add_gathered,
    add_scattered,
    address,
    at,
    clear,
    itemsize,
    lanes,
    prefetch,
    start,
)
from gpujl.backends.operators import Sampled


@helper
def _block_weights(
    weights: Pointer, high: Pointer, count: int, block: int, room: Pointer
) -> Pointer:
    """The weights times (-1)^popcount(high & block)."""
    if block == 0:
        return weights
    for t in range(count):
        shared = high[t] & block
        for shift in (32, 16, 8, 4, 2, 1):
            shared ^= shared >> shift
        room[t] = -weights[t] if shared & 1 else weights[t]
    return room


@Kernel
def _forward(
    x: np.ndarray, out: np.ndarray, first: int, key: np.uint64, scale: float, bits: int,
    low: np.ndarray, high: np.ndarray, weights: np.ndarray, words: np.ndarray, scratch: np.ndarray,
) -> None:  # fmt: skip
    width, size, padded = x.shape[1], 1 << bits, low.shape[1]
    spare = aligned(scratch)
    work = at(spare, SPARE)
    sums = at(work, size)
    step = lanes(work)
    fill_signs(start(words), key, first, width)

    # Spread the prefetching of the next block evenly over this one's butterflies and sampling.
    block_bytes = min(width, size) * itemsize(start(x))
    slots = (size * (passes(bits, work) - 1) + min(width, size) + 2 * low.size) // step
    pace = min(64, -(-block_bytes // slots))
    rows_ahead = -(-AHEAD // block_bytes)

    for r in range(x.shape[0]):
        clear(sums, padded)
        for column in range(0, width, size):
            source = at(row(x, r), column)
            ahead = address(at(source, size) if column + size < width else row(x, r + rows_ahead))
            signs = at(start(words), column >> 6)
            ahead = transform(source, width - column, bits, signs, work, bits, spare, ahead, pace)
            block = (first + column) >> bits
            signed = _block_weights(start(weights), start(high), low.size, block, at(sums, padded))
            for s in range(low.shape[0]):
                places, factors = row(low, s), at(signed, s * padded)
                for n in range(padded // step):
                    prefetch(ahead)
                    ahead += min(64, 2 * pace)
                    add_gathered(
                        work, at(places, n * step), at(factors, n * step), at(sums, n * step)
                    )
        move_row(sums, row(out, r), out.shape[1], scale, None, spare)


@Kernel
def _adjoint(
    y: np.ndarray, out: np.ndarray, first: int, key: np.uint64, scale: float, bits: int,
    low: np.ndarray, high: np.ndarray, weights: np.ndarray, words: np.ndarray, scratch: np.ndarray,
) -> None:  # fmt: skip
    width, size, padded = out.shape[1], 1 << bits, low.shape[1]
    spare = aligned(scratch)
    work = at(spare, SPARE)
    values = at(work, size)
    clear(values, padded)
    fill_signs(start(words), key, first, width)
    slots = size * passes(bits, work) // lanes(work)
    pace = -(-min(width, size) * itemsize(start(out)) // slots)

    for r in range(y.shape[0]):
        move_row(row(y, r), values, y.shape[1], 1.0, None, spare)
        for column in range(0, width, size):
            block = (first + column) >> bits
            signed = _block_weights(
                start(weights), start(high), low.size, block, at(values, padded)
            )
            clear(work, size)
            for s in range(low.shape[0]):
                places, factors = row(low, s), at(signed, s * padded)
                for i in range(0, padded, 16):
                    add_scattered(at(values, i), at(places, i), at(factors, i), work)
            target, signs = at(row(out, r), column), at(start(words), column >> 6)
            transform(work, size, bits, None, work, bits, spare, address(target), pace)
            move_row(work, target, min(size, width - column), scale, signs, spare)


def _block_bits(op: Sampled) -> int:
    """Sampling costs the same for every block, so a block is several times the sample."""
    return max(4, min(op.bits, max(15, min(24, (8 * op.columns.size - 1).bit_length()))))


def _segment(op: Sampled) -> int:
    return 1 << max(20, _block_bits(op) + 1)


def _bound(op: Sampled, dtype: np.dtype) -> tasks.Apply:
    # The samples are padded to whole vectors with weight 0.
    padding = ((0, 0), (0, -op.out_dim % tasks.ROW_GROUP))
    columns, weights = np.pad(op.columns, padding), np.pad(op.weights, padding).astype(dtype)
    if op.bits <= fours.MAX_BITS and not op.adjoint:
        return fours.bound(op, columns, weights)
    bits = _block_bits(op)
    low, high = (columns & ((1 << bits) - 1)).astype(np.uint32), columns >> bits
    kernel, matrix = _adjoint if op.adjoint else _forward, (op.key, op.scale, bits, low, high)
    width, room = min(op.in_dim, _segment(op)), (1 << bits) + columns.shape[1] + columns.size

    def apply(x: np.ndarray, out: np.ndarray, first: int) -> None:
        kernel(x, out, first, *matrix, weights, sign_words(width), tasks.scratch(room, dtype))

    return apply


def sampled(op: Sampled, x: np.ndarray, out: np.ndarray) -> None:
    apply = op.table(op.bound_name(out.dtype), _bound, op, sum_dtype(out.dtype))
    (tasks.run_spreading if op.adjoint else tasks.run_summing)(apply, x, out, _segment(op))
