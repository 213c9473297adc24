"""What the transforms share: signs, and butterflies on a tile in shared memory."""

from typing import Any

import numpy as np
from numba import cuda

from gpujl import _random
from gpujl.arrays.dtypes import sum_dtype
from gpujl.backends.numba.launch import SIMULATED, Pointer, device_function

TILE_BYTES = 2**15
mix = device_function(_random.mix)


def shared_type(dtype: np.dtype) -> Any:
    """Of a tile, as ``cuda.shared.array`` wants it named."""
    return sum_dtype(dtype) if SIMULATED else sum_dtype(dtype).type


def tile_bits(dtype: np.dtype) -> int:
    return (TILE_BYTES // sum_dtype(dtype).itemsize).bit_length() - 1


@device_function
def flipped(value: Any, key: np.uint64, column: int) -> Any:
    bits = mix(key, np.uint64(column >> 6))
    return -value if bits >> np.uint64(column & 63) & np.uint64(1) else value


@device_function
def butterflies(tile: Pointer, base: int, size: int, first: int, last: int) -> None:
    """The stages for index bits [first, last), two at a time, with a barrier before and after."""
    cuda.syncthreads()
    for bit in range(first, last, 2):
        step, both = 1 << bit, bit + 1 < last
        for n in range(cuda.threadIdx.x, size >> (2 if both else 1), cuda.blockDim.x):
            i = base + n + (n & -step) * (3 if both else 1)
            a, b = tile[i], tile[i + step]
            a, b = a + b, a - b
            if both:
                c, d = tile[i + 2 * step], tile[i + 3 * step]
                c, d = c + d, c - d
                tile[i + 2 * step], tile[i + 3 * step] = a - c, b - d
                a, b = a + c, b + d
            tile[i], tile[i + step] = a, b
        cuda.syncthreads()
