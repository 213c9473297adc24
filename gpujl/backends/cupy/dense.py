"""Dense matrices through cuBLAS: launchers of dense_block.cu, dense_csr.cu and densify.cu."""

from typing import Any, get_args

import numpy as np

from gpujl.backends import blocks
from gpujl.backends.arrays import Array, Csr, spans
from gpujl.backends.cupy import driver
from gpujl.backends.cupy.sources import Variant
from gpujl.backends.cupy.staging import csr_arguments
from gpujl.backends.cupy.tuning import THREADS
from gpujl.backends.operators import Dense, Distribution


def _launch(variant: Variant, items: int, *args: Any) -> None:
    driver.launch(variant, -(-items // THREADS), THREADS, 0, *args)


def _matrix(op: Dense) -> tuple[np.int32, np.int32, np.uint64]:
    return np.int32(op.out_dim), np.int32(get_args(Distribution).index(op.distribution)), op.key


def _block(op: Dense, columns: slice, dtype: np.dtype) -> Array:
    block = driver.cupy.empty((columns.stop - columns.start, op.out_dim), dtype)
    variant = Variant("dense_block", (dtype,))
    _launch(variant, block.size, block, columns.start, block.shape[0], *_matrix(op))
    return block


def _space() -> blocks.Space:
    from gpujl.backends.cpu.entries import entries

    return blocks.Space(driver.cupy, _block, entries, driver.resident)


def dense(op: Dense, x: Array, out: Array) -> None:
    blocks.multiply(_space(), op, x, out)


def dense_csr(op: Dense, x: Csr, out: Array) -> None:
    types, (data, indices, indptr) = csr_arguments(x, out.dtype)
    for rows in spans(out.shape[0], blocks.SUMS // op.out_dim):
        sums = driver.cupy.empty(out[rows].shape, np.float64)
        arrays = data, indices, indptr[rows.start : rows.stop + 1]
        _launch(Variant("dense_csr", types), sums.size, *arrays, sums, sums.shape[0], *_matrix(op))
        out[rows] = blocks.finish(_space(), op, sums)


def densify(x: Csr, dtype: np.dtype) -> Array:
    types, arrays = csr_arguments(x, dtype)
    rows = driver.cupy.zeros(x.shape, dtype)
    _launch(Variant("densify", types), x.shape[0], *arrays, rows, *x.shape)
    return rows
