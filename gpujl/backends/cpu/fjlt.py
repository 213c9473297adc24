"""FJLT and SRHT: signs, padding, butterflies, sampling and scale in one pass.

H_p is the Kronecker product of H_(p/B) and H_B. So point (high, low) of H D x is the sum over
blocks b of (-1)^popcount(high & b) times point ``low`` of that block's own transform. Each block
is transformed in cache, and only the sampled points are summed.
"""

from typing import NamedTuple

import numpy as np

from gpujl import _plans
from gpujl.arrays.dtypes import result_dtype, sum_dtype
from gpujl.backends.cpu import fjlt_interleaved, fjlt_lanes, tasks
from gpujl.backends.cpu.butterflies import (
    passes,
    transform,
)
from gpujl.backends.cpu.jit import Bound, Kernel, helper
from gpujl.backends.cpu.rows import (
    AHEAD,
    SPARE,
    allocate,
    fill_signs,
    move_row,
    release,
    row,
    sign_room,
)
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
from gpujl.backends.cpu.vectors import VECTOR_BYTES
from gpujl.backends.protocol import Run
from gpujl.maps import LinearMap, fjlt, fwht, signs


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


class Arguments(NamedTuple):
    key: np.uint64
    scale: float
    bits: int  # Of a block.
    nnz: int
    padded: int  # The outputs, in whole vectors. The tables have nnz rows of so many.
    low: Pointer
    high: Pointer
    weights: Pointer


@Kernel
def _forward(a: Arguments, x: np.ndarray, out: np.ndarray, first: int) -> None:
    width, size, padded, count = x.shape[1], 1 << a.bits, a.padded, a.nnz * a.padded
    spare = allocate(start(x), size + padded + count + sign_room(width))
    work = at(spare, SPARE)
    sums, step = at(work, size), lanes(work)
    words = fill_signs(at(sums, padded + count), a.key, first, width)

    # Spread the prefetching of the next block evenly over this one's butterflies and sampling.
    block_bytes = min(width, size) * itemsize(start(x))
    slots = (size * (passes(a.bits, work) - 1) + min(width, size) + 2 * count) // step
    pace = min(64, -(-block_bytes // slots))
    rows_ahead = -(-AHEAD // block_bytes)

    for r in range(x.shape[0]):
        clear(sums, padded)
        for column in range(0, width, size):
            source, signs = at(row(x, r), column), at(words, column >> 6)
            ahead = address(at(source, size) if column + size < width else row(x, r + rows_ahead))
            stream = ahead, pace
            ahead = transform(source, width - column, a.bits, signs, work, a.bits, spare, *stream)
            block = (first + column) >> a.bits
            signed = _block_weights(a.weights, a.high, count, block, at(sums, padded))
            for s in range(0, count, padded):
                for i in range(0, padded, step):
                    prefetch(ahead)
                    ahead += min(64, 2 * pace)
                    add_gathered(work, at(a.low, s + i), at(signed, s + i), at(sums, i))
        move_row(sums, row(out, r), out.shape[1], a.scale, None, spare)
    release(spare)


@Kernel
def _adjoint(a: Arguments, y: np.ndarray, out: np.ndarray, first: int) -> None:
    width, size, padded, count = out.shape[1], 1 << a.bits, a.padded, a.nnz * a.padded
    spare = allocate(start(y), size + padded + count + sign_room(width))
    work = at(spare, SPARE)
    values = at(work, size)
    clear(values, padded)
    words = fill_signs(at(values, padded + count), a.key, first, width)
    slots = size * passes(a.bits, work) // lanes(work)
    pace = -(-min(width, size) * itemsize(start(out)) // slots)

    for r in range(y.shape[0]):
        move_row(row(y, r), values, y.shape[1], 1.0, None, spare)
        for column in range(0, width, size):
            block = (first + column) >> a.bits
            signed = _block_weights(a.weights, a.high, count, block, at(values, padded))
            clear(work, size)
            for s in range(0, count, padded):
                for i in range(0, padded, 16):
                    add_scattered(at(values, i), at(a.low, s + i), at(signed, s + i), work)
            target, signs = at(row(out, r), column), at(words, column >> 6)
            transform(work, size, a.bits, None, work, a.bits, spare, address(target), pace)
            move_row(work, target, min(size, width - column), a.scale, signs, spare)
    release(spare)


def plan_fjlt(m: LinearMap, given: np.dtype) -> Run[np.ndarray]:
    dtype = result_dtype(given)
    # The samples are padded to whole vectors with weight 0.
    columns, weights = (np.pad(t, ((0, 0), (0, -m.out_dim % 16))) for t in fjlt.samples(m))
    weights = _plans.kept(weights.astype(sum_dtype(dtype)))
    # Sampling costs the same for every block, so a block is several times the sample.
    wanted = (8 * fjlt.nnz(m) * m.out_dim - 1).bit_length()
    bits = max(4, min(fwht.bits(m), max(15, min(24, wanted))))
    arguments = Arguments(
        key=signs.key(m),
        scale=fjlt.scale(m),
        bits=bits,
        nnz=columns.shape[0],
        padded=columns.shape[1],
        low=_plans.kept((columns & ((1 << bits) - 1)).astype(np.uint32)),
        high=_plans.kept(columns >> bits),
        weights=weights,
    )
    segment = 1 << max(20, bits + 1)
    lone = Bound(_adjoint if m.adjoint else _forward, dtype, arguments)
    kernels = tasks.Kernels(lone)
    if fwht.bits(m) <= (fjlt_lanes.MAX_ADJOINT_BITS if m.adjoint else fjlt_lanes.MAX_BITS):
        group, *by_columns = fjlt_lanes.bound(m, dtype, columns, weights)
        kernels = tasks.Kernels(group, lone, VECTOR_BYTES // weights.itemsize // 2 - 1, *by_columns)
        if VECTOR_BYTES == 64 and not m.adjoint and m.in_dim > fjlt_interleaved.FROM_WIDTH:
            kernels = kernels._replace(
                many=fjlt_interleaved.bound(m, dtype, columns, weights), most_lone=1
            )
    return tasks.plan(m, given, kernels, tasks.spreading if m.adjoint else tasks.summing, segment)
