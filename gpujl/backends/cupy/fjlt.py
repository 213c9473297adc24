"""FJLT and SRHT, and their adjoints."""

import numpy as np

from gpujl.arrays import DeviceView
from gpujl.arrays.dtypes import result_dtype, sum_dtype
from gpujl.backends.cuda import memory, staging
from gpujl.backends.cupy import library, tuning
from gpujl.backends.cupy.launch import Launch, limits
from gpujl.backends.cupy.sources import variant
from gpujl.backends.cupy.sum_segments import through_terms
from gpujl.backends.protocol import Run
from gpujl.maps import LinearMap, fjlt, signs


def _by_output(m: LinearMap, bits: int) -> np.ndarray:
    columns, weights = fjlt.samples(m)
    table = np.stack([columns % 2**bits + (weights < 0) * np.int64(2**31), columns >> bits])
    return np.pad(table, ((0, 0), (0, 0), (0, -m.out_dim % 8))).astype(np.uint32)


def _by_low(m: LinearMap, bits: int) -> np.ndarray:
    columns, weights = fjlt.samples(m)
    outputs = np.arange(m.out_dim) + (weights < 0) * np.int64(2**31)
    table = np.stack([columns % 2**bits, columns >> bits, outputs]).reshape(3, -1)
    return table[:, np.argsort(table[0], kind="stable")].astype(np.uint32)


def _forward(m: LinearMap, dtype: np.dtype, bits: int, tile: tuning.Tile) -> Run[DeviceView]:
    table = memory.table(library, (m, bits), lambda: _by_output(m, bits))
    segment, (_, nnz, padded) = tuning.segment(m), table.shape
    segments, row_bits = -(-m.in_dim // segment), tile.bits - bits
    # Between a row's blocks its sums wait in shared memory, or if too many, in the terms.
    sums = padded * sum_dtype(dtype).itemsize if m.in_dim > 2**bits else 0
    in_shared = tile.shared + sums <= limits().shared
    to_terms = segments > 1 or not in_shared
    launch = Launch(
        variant("fjlt", X=dtype, **tile.given, kBits=bits, kToTerms=to_terms),
        tile.threads,
        tile.shared + sums * in_shared,
        width=m.in_dim,
        out_dim=m.out_dim,
        key=signs.key(m),
        scale=fjlt.scale(m),
        lows=table[0],
        highs=table[1],
        nnz=nnz,
        padded=padded,
        segments=segments,
        span=segment >> bits,
        sums_in_shared=in_shared,
    )

    def run(x: DeviceView, out: DeviceView) -> None:
        launch(-(-x.shape[0] >> row_bits) * segments, x, out)

    return through_terms(run, m, dtype, segments, padded, fjlt.scale(m)) if to_terms else run


def _adjoint(m: LinearMap, dtype: np.dtype, bits: int, tile: tuning.Tile) -> Run[DeviceView]:
    table = memory.table(library, (m, bits), lambda: _by_low(m, bits))
    launch = Launch(
        variant("fjlt_adjoint", X=dtype, **tile.given, kBits=bits),
        tile.threads,
        tile.shared,
        width=m.in_dim,
        key=signs.key(m),
        scale=fjlt.scale(m),
        lows=table[0],
        highs=table[1],
        outputs=table[2],
        samples=table.shape[1],
    )
    row_bits, blocks = tile.bits - bits, -(-m.in_dim >> bits)
    return lambda y, out: launch(-(-y.shape[0] >> row_bits) * blocks, y, out)


def plan_fjlt(m: LinearMap, given: np.dtype) -> Run[DeviceView]:
    dtype = result_dtype(given)
    bits = tuning.block_bits(m, dtype, limits())
    run = (_adjoint if m.adjoint else _forward)(m, dtype, bits, tuning.tile(bits, dtype))
    return staging.staged(library, m, dtype, run)
