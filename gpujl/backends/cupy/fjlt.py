"""FJLT and SRHT, and their adjoints."""

from typing import Any

import numpy as np

from gpujl.arrays import Csr, DeviceView
from gpujl.arrays.dtypes import result_dtype, sum_dtype
from gpujl.backends.cuda import memory, staging
from gpujl.backends.cupy import library, tuning
from gpujl.backends.cupy.launch import Launch, blocks_for, limits
from gpujl.backends.cupy.sources import variant
from gpujl.backends.cupy.sum_segments import through_terms
from gpujl.backends.protocol import Run, RunCsr
from gpujl.maps import LinearMap, fjlt, signs

_DENSIFIED = 2**15  # Sparse rows up to this width go as dense ones.


def _by_output(m: LinearMap, bits: int, tile: tuning.Tile) -> np.ndarray:
    columns, weights = fjlt.samples(m)
    lows = tile.place(columns % 2**bits) + (weights < 0) * np.int64(2**31)
    table = np.stack([lows, columns >> bits])
    return np.pad(table, ((0, 0), (0, 0), (0, -m.out_dim % 8))).astype(np.uint32)


def _by_low(m: LinearMap, bits: int) -> np.ndarray:
    columns, weights = fjlt.samples(m)
    outputs = np.arange(m.out_dim) + (weights < 0) * np.int64(2**31)
    table = np.stack([columns % 2**bits, columns >> bits, outputs]).reshape(3, -1)
    return table[:, np.argsort(table[0], kind="stable")].astype(np.uint32)


def _forward(m: LinearMap, dtype: np.dtype, bits: int, tile: tuning.Tile) -> Run[DeviceView]:
    table = memory.table(library, (m, bits, tile), lambda: _by_output(m, bits, tile))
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
    distinct = m.in_dim <= 2**bits
    table = memory.table(
        library,
        (m, bits, tile),
        lambda: _by_output(m, bits, tile).reshape(2, -1) if distinct else _by_low(m, bits),
    )
    launch = Launch(
        variant("fjlt_adjoint", X=dtype, **tile.given, kBits=bits, kDistinct=distinct),
        tile.threads,
        tile.shared,
        width=m.in_dim,
        key=signs.key(m),
        scale=fjlt.scale(m),
        lows=table[0],
        highs=table[1],
        outputs=table[len(table) - 1],
        out_dim=m.out_dim,
        samples=table.shape[1],
    )
    row_bits, blocks = tile.bits - bits, -(-m.in_dim >> bits)
    return lambda y, out: launch(-(-y.shape[0] >> row_bits) * blocks, y, out)


def plan_fjlt(m: LinearMap, given: np.dtype) -> Run[DeviceView]:
    dtype = result_dtype(given)
    bits = tuning.block_bits(m, dtype, limits())
    run = (_adjoint if m.adjoint else _forward)(m, dtype, bits, tuning.tile(bits, dtype))
    return staging.staged(library, m, dtype, run)


def plan_fjlt_csr(m: LinearMap, given: np.dtype) -> RunCsr[DeviceView] | None:
    if m.in_dim <= _DENSIFIED:
        return None

    def signed_columns() -> np.ndarray:
        columns, weights = fjlt.samples(m)
        return columns.astype(np.uint64) | (weights < 0).astype(np.uint64) << 63

    dtype, table = result_dtype(given), memory.table(library, (m, "csr"), signed_columns)
    matrix: dict[str, Any] = {"key": signs.key(m), "scale": fjlt.scale(m), "nnz": len(table)}
    launches = {
        index: Launch(
            variant("fjlt_csr", X=dtype, Index=index), out_dim=m.out_dim, columns=table, **matrix
        )
        for index in (staging.INT32, staging.INT64)
    }

    def run(x: Csr[DeviceView], out: DeviceView) -> None:
        launches[x.indptr.dtype](len(x) * blocks_for(m.out_dim), x, out)

    return staging.staged_csr(library, dtype, run, dtype)
