"""Launch shapes, from a map's shape and a device's limits.

Whatever fixes the order of a sum (passes, blocks, segments) ignores the number of rows, so that
a row gets the same bits in any batch.
"""

from typing import NamedTuple

import numpy as np

from gpujl.arrays.dtypes import sum_dtype
from gpujl.backends.cupy.launch import THREADS, Limits
from gpujl.maps import LinearMap, fjlt, fwht, sparse_jl

_LEAST_TILE_BITS = 12  # 128 threads.
_UPPER_STAGES = 8  # At most, in a later pass over wide rows: its runs stay 128 bytes long.
_SHARED_BUDGET = 80 * 1024  # Two such blocks fit on a multiprocessor of an A100.
_MOST_SEGMENTS = 4096


class Tile(NamedTuple):
    """The shape of ``Tile`` in butterflies.cuh."""

    bits: int
    value_bits: int
    shared: int
    itemsize: int  # Of the input.

    def place(self, i: np.ndarray) -> np.ndarray:
        """``Tile::place``, for tables."""
        values, word_bits = 1 << self.value_bits, 1 if self.itemsize == 8 else 2
        if self.itemsize == 2:
            middle = i >> 3 & values - 1
            i = i & ~(8 * values - 4) | middle << 2 | (i & 4) << self.value_bits
        return i + (i >> word_bits + self.value_bits << word_bits)

    @property
    def threads(self) -> int:
        return 1 << (self.bits - self.value_bits)

    @property
    def given(self) -> dict[str, int]:
        return {"kTileBits": self.bits, "kValueBits": self.value_bits}


def tile(bits: int, dtype: np.dtype) -> Tile:
    """A tile for ``bits`` stages. 32 values a thread serve as far as three layouts reach."""
    bits = max(bits, _LEAST_TILE_BITS)
    value_bits = 5 if bits <= {2: 12, 4: 13, 8: 14}[dtype.itemsize] else 6
    padded = (1 << bits) + (1 << bits >> value_bits)
    return Tile(
        bits, value_bits, padded * sum_dtype(dtype).itemsize + (1 << bits) // 8, dtype.itemsize
    )


def _widest(most: int, dtype: np.dtype, shared: int) -> int:
    return max(bits for bits in range(most + 1) if tile(bits, dtype).shared <= shared)


def passes(bits: int, dtype: np.dtype, limits: Limits) -> list[int]:
    """The number of stages in each pass of a transform."""
    if bits <= _widest(15, dtype, limits.shared):
        return [bits]
    rest = bits - _LEAST_TILE_BITS
    count = -(-rest // _UPPER_STAGES)
    return [_LEAST_TILE_BITS] + [(rest + i) // count for i in range(count)]


def upper_tile(dtype: np.dtype) -> Tile:
    return tile(12 if dtype.itemsize == 8 else 13, sum_dtype(dtype))


def block_bits(m: LinearMap, dtype: np.dtype, limits: Limits) -> int:
    """Sampling costs the same for every block of a wide row, so a block is several samples long."""
    wanted = max(_LEAST_TILE_BITS, (4 * fjlt.nnz(m) * m.out_dim - 1).bit_length())
    return max(6, min(fwht.bits(m), wanted, _widest(14, dtype, min(limits.shared, _SHARED_BUDGET))))


def segment(m: LinearMap) -> int:
    """Columns that one CUDA block sums. Shorter fills the device better; at 16 times the output,
    writing and reading the partial sums adds an eighth to the traffic."""
    return 1 << (max(2**15, 16 * m.out_dim, m.in_dim // _MOST_SEGMENTS) - 1).bit_length()


class Windows(NamedTuple):
    """How SparseJL's sums are cut to fit in shared memory."""

    row_bits: int
    size: int
    blocks: int  # The most that a window touches.
    shared: int


def most_row_bits(m: LinearMap) -> int:
    """log2 of the rows that share a block of SparseJL, when there are enough to fill the device."""
    return max(32, THREADS // sparse_jl.nnz(m)).bit_length() - 1


def windows(m: LinearMap, dtype: np.dtype, row_bits: int, limits: Limits, columns: int) -> Windows:
    """For at most ``2**row_bits`` rows, and staging ``columns`` columns."""
    itemsize, budget = sum_dtype(dtype).itemsize, min(limits.shared, _SHARED_BUDGET)
    nnz, size = sparse_jl.nnz(m), -(-m.out_dim // 8) * 8

    def shape(row_bits: int, size: int) -> Windows:
        group, blocks = 1 << row_bits, min(nnz, size // (m.out_dim // nnz) + 2)
        staged = group * (columns * itemsize + 16) + blocks * columns * 4 if columns else 0
        return Windows(row_bits, size, blocks, staged + size * (group | 1) * itemsize)

    while row_bits and shape(row_bits, size).shared > budget:
        row_bits -= 1
    while shape(row_bits, size).shared > budget:
        size = -(-size // 16) * 8
    return shape(row_bits, size)
