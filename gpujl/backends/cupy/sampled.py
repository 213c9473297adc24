"""Launchers of sampled.cu and sampled_adjoint.cu."""

import numpy as np

from gpujl.backends.arrays import Array, sum_dtype
from gpujl.backends.cupy import driver, tuning
from gpujl.backends.cupy.reduce import through_terms
from gpujl.backends.cupy.sources import Variant
from gpujl.backends.cupy.staging import has_rows, staged, stride
from gpujl.backends.operators import Sampled


def _by_output(op: Sampled, bits: int) -> np.ndarray:
    table = np.stack([op.columns % 2**bits + (op.weights < 0) * 2**31, op.columns >> bits])
    return np.pad(table, ((0, 0), (0, 0), (0, -op.out_dim % 8))).astype(np.uint32)


def _by_low(op: Sampled, bits: int) -> np.ndarray:
    outputs = np.arange(op.out_dim) + (op.weights < 0) * 2**31
    table = np.stack([op.columns % 2**bits, op.columns >> bits, outputs]).reshape(3, -1)
    return table[:, np.argsort(table[0], kind="stable")].astype(np.uint32)


@staged(has_rows)
def sampled(op: Sampled, x: Array, out: Array) -> None:
    limits, kind = driver.limits(), sum_dtype(x.dtype)
    bits = tuning.block_bits(op, x.dtype, limits)
    tile, segment = tuning.tile(bits, x.dtype), tuning.segment(op)
    table = driver.resident(op, ("by output", bits), lambda: _by_output(op, bits))
    _, nnz, padded = table.shape
    segments = -(-op.in_dim // segment)
    # Between a row's blocks its sums wait in shared memory, or if too many, in the terms.
    sums = padded * kind.itemsize if op.in_dim > 2**bits else 0
    in_shared = tile.shared + sums <= limits.shared

    def launch(x: Array, out: Array, terms: Array) -> None:
        blocks = -(-x.shape[0] // 2 ** (tile.bits - bits)) * segments
        driver.launch(
            Variant("sampled", (x.dtype, tile.bits, tile.value_bits, bits)),
            blocks, tile.threads, tile.shared + sums * in_shared,
            x, stride(x), out, stride(out), x.shape[0], op.in_dim, np.int32(op.out_dim),
            op.key, kind.type(op.scale), table[0], table[1], np.int32(nnz), np.int32(padded),
            terms, np.int32(segments), np.int32(segment >> bits), np.int32(in_shared),
        )  # fmt: skip

    if segments == 1 and in_shared:
        launch(x, out, None)
    else:
        through_terms(launch, x, out, segments, padded, op.scale)


@staged(has_rows)
def sampled_adjoint(op: Sampled, y: Array, out: Array) -> None:
    bits = tuning.block_bits(op, y.dtype, driver.limits())
    tile, rows = tuning.tile(bits, y.dtype), y.shape[0]
    table = driver.resident(op, ("by low", bits), lambda: _by_low(op, bits))
    driver.launch(
        Variant("sampled_adjoint", (y.dtype, tile.bits, tile.value_bits, bits)),
        -(-rows // 2 ** (tile.bits - bits)) * -(-op.in_dim // 2**bits), tile.threads, tile.shared,
        y, stride(y), out, stride(out), rows, op.in_dim, op.key, sum_dtype(y.dtype).type(op.scale),
        table[0], table[1], table[2], op.columns.size,
    )  # fmt: skip
