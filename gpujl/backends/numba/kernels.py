"""Numba CUDA kernels. They stride over their work, so any grid is right, and use no shuffles,
so the simulator runs them. Factors arrive as arguments: a float literal would be a float64."""

import math
from typing import Any

import numpy as np
from numba import cuda

from gpujl import _random

Array = Any
TILE_BITS = 11
_TILE = 1 << TILE_BITS
_mix = cuda.jit(device=True)(_random.mix)


@cuda.jit
def signs(x: Array, out: Array, signed: bool, key: np.uint64, scale: np.floating) -> None:
    """``out = scale * D x``, cut or padded with zeros to out's width."""
    for item in range(cuda.grid(1), out.size, cuda.gridsize(1)):
        r, j = item // out.shape[1], item % out.shape[1]
        if j >= x.shape[1]:
            out[r, j] = 0
        elif signed and _mix(key, np.uint64(j >> 6)) >> np.uint64(j & 63) & np.uint64(1):
            out[r, j] = -scale * x[r, j]
        else:
            out[r, j] = scale * x[r, j]


def _low_stages(kind: type) -> Any:
    @cuda.jit
    def low_stages(flat: Array, bits: int) -> None:
        """The first ``bits`` stages. A block holds a tile of the flat rows in shared memory."""
        tile = cuda.shared.array(_TILE, kind)
        for first in range(np.int64(cuda.blockIdx.x) * _TILE, flat.size, cuda.gridDim.x * _TILE):
            count = min(_TILE, flat.size - first)
            for i in range(cuda.threadIdx.x, count, cuda.blockDim.x):
                tile[i] = flat[first + i]
            cuda.syncthreads()
            for bit in range(bits):
                for n in range(cuda.threadIdx.x, count // 2, cuda.blockDim.x):
                    i = n + (n >> bit << bit)
                    a, b = tile[i], tile[i + (1 << bit)]
                    tile[i], tile[i + (1 << bit)] = a + b, a - b
                cuda.syncthreads()
            for i in range(cuda.threadIdx.x, count, cuda.blockDim.x):
                flat[first + i] = tile[i]

    return low_stages


LOW_STAGES = {4: _low_stages(np.float32), 8: _low_stages(np.float64)}


@cuda.jit
def high_stage(flat: Array, bit: int) -> None:
    for n in range(cuda.grid(1), flat.size // 2, cuda.gridsize(1)):
        i = n + (n >> bit << bit)
        a, b = flat[i], flat[i + (1 << bit)]
        flat[i], flat[i + (1 << bit)] = a + b, a - b


@cuda.jit
def sample(mixed: Array, y: Array, columns: Array, weights: Array, adjoint: bool) -> None:
    """``y += P mixed``, or the adjoint. Columns are distinct, so no two threads meet."""
    for item in range(cuda.grid(1), y.size, cuda.gridsize(1)):
        r, i = item // y.shape[1], item % y.shape[1]
        for s in range(columns.shape[0]):
            if adjoint:
                mixed[r, columns[s, i]] = weights[s, i] * y[r, i]
            else:
                y[r, i] += weights[s, i] * mixed[r, columns[s, i]]


@cuda.jit(device=True)
def _entry(blocks: Array, s: int, column: int) -> tuple[np.int64, bool]:
    bits = _mix(blocks[s, 0], np.uint64(column))
    place = blocks[s, 1] + ((bits >> np.uint64(32)) * blocks[s, 2] >> np.uint64(32))
    return np.int64(place), bits & np.uint64(1) != 0


@cuda.jit
def hashed(x: Array, y: Array, blocks: Array) -> None:
    """``y += S x``. A thread owns one block of one row's outputs, so there are no atomics."""
    for item in range(cuda.grid(1), y.shape[0] * len(blocks), cuda.gridsize(1)):
        r, s = item // len(blocks), item % len(blocks)
        for j in range(x.shape[1]):
            i, negative = _entry(blocks, s, j)
            y[r, i] += -x[r, j] if negative else x[r, j]


@cuda.jit
def hashed_csr(
    data: Array, indices: Array, indptr: Array, y: Array, blocks: Array, one: np.floating
) -> None:
    for item in range(cuda.grid(1), y.shape[0] * len(blocks), cuda.gridsize(1)):
        r, s = item // len(blocks), item % len(blocks)
        for t in range(indptr[r], indptr[r + 1]):
            i, negative = _entry(blocks, s, indices[t])
            y[r, i] += (-one if negative else one) * data[t]


@cuda.jit
def hashed_adjoint(y: Array, x: Array, blocks: Array) -> None:
    for item in range(cuda.grid(1), x.size, cuda.gridsize(1)):
        r, j = item // x.shape[1], item % x.shape[1]
        for s in range(len(blocks)):
            i, negative = _entry(blocks, s, j)
            x[r, j] += -y[r, i] if negative else y[r, i]


@cuda.jit
def densify(data: Array, indices: Array, indptr: Array, x: Array) -> None:
    for r in range(cuda.grid(1), x.shape[0], cuda.gridsize(1)):
        for t in range(indptr[r], indptr[r + 1]):
            x[r, indices[t]] += data[t]


@cuda.jit(device=True)
def _dense_entry(distribution: int, key: np.uint64, column: int, i: int) -> float:
    bits = _mix(_mix(key, np.uint64(column)), np.uint64(i))
    high, low = np.int64(bits >> np.uint64(32)), np.int64(bits & np.uint64(0xFFFFFFFF))
    if distribution == 0:
        angle = math.pi * ((low + 0.5) / 2.0**32 - 0.5)
        return math.sqrt(-2 * math.log((high + 0.5) / 2.0**32)) * math.sin(angle)
    if distribution == 1:
        return -1.0 if high >> 31 else 1.0
    sixth = high * 6 >> 32
    return 1.0 if sixth == 0 else -1.0 if sixth == 1 else 0.0


@cuda.jit
def dense_block(block: Array, first: int, distribution: int, key: np.uint64) -> None:
    for item in range(cuda.grid(1), block.size, cuda.gridsize(1)):
        j, i = item // block.shape[1], item % block.shape[1]
        block[j, i] = _dense_entry(distribution, key, first + j, i)


@cuda.jit
def dense_csr(
    data: Array, indices: Array, indptr: Array, y: Array, distribution: int, key: np.uint64
) -> None:
    for item in range(cuda.grid(1), y.size, cuda.gridsize(1)):
        r, i = item // y.shape[1], item % y.shape[1]
        for t in range(indptr[r], indptr[r + 1]):
            y[r, i] += data[t] * _dense_entry(distribution, key, indices[t], i)


@cuda.jit
def product(x: Array, matrix: Array, y: Array, transposed: bool) -> None:
    """``y += x @ matrix``, or by its transpose."""
    for item in range(cuda.grid(1), y.size, cuda.gridsize(1)):
        r, i = item // y.shape[1], item % y.shape[1]
        total = y[r, i]
        for j in range(x.shape[1]):
            total += x[r, j] * (matrix[i, j] if transposed else matrix[j, i])
        y[r, i] = total


@cuda.jit
def clear(flat: Array) -> None:
    for i in range(cuda.grid(1), flat.size, cuda.gridsize(1)):
        flat[i] = 0
