"""Launchers of signs.cu and fwht.cu."""

import numpy as np

from gpujl.backends.arrays import Array, spans, sum_dtype
from gpujl.backends.cupy import driver, tuning
from gpujl.backends.cupy.sources import Variant
from gpujl.backends.cupy.staging import has_rows, is_flat, staged, stride
from gpujl.backends.operators import Hadamard, Signs

_SIGN_ROWS = 4
_HELD = 2**26  # Elements of 16-bit rows that are held in float32 between passes.


@staged(has_rows)
def signs(op: Signs, x: Array, out: Array) -> None:
    rows, width = x.shape
    items = -(-rows // _SIGN_ROWS) * -(-width * x.dtype.itemsize // 16)
    driver.launch(
        Variant("signs", (x.dtype, _SIGN_ROWS)), -(-items // tuning.THREADS), tuning.THREADS, 0,
        x, stride(x), out, stride(out), rows, width, op.key,
    )  # fmt: skip


def _pass(op: Hadamard, x: Array, out: Array, done: int, stages: int) -> None:
    if done == 0:
        tile, first, signed = tuning.tile(stages, x.dtype), 0, op.key is not None
    else:
        tile = tuning.upper_tile(x.dtype)
        first, signed = tile.bits - stages, False
    arguments = (x.dtype, out.dtype, tile.bits, tile.value_bits, first, first + stages, signed)
    scale = op.scale if 1 << (done + stages) == op.in_dim else 1
    driver.launch(
        Variant("fwht", arguments), -(-x.size // 2**tile.bits), tile.threads, tile.shared,
        x, out, x.size, op.in_dim, np.int32(done), np.uint64(op.key or 0),
        sum_dtype(x.dtype).type(scale),
    )  # fmt: skip


@staged(is_flat)
def hadamard(op: Hadamard, x: Array, out: Array) -> None:
    passes = tuning.passes(op.in_dim.bit_length() - 1, x.dtype, driver.limits())
    held = len(passes) > 1 and x.dtype.itemsize == 2
    for rows in spans(x.shape[0], _HELD // op.in_dim if held else x.shape[0]):
        work = driver.cupy.empty(out[rows].shape, np.float32) if held else out[rows]
        arrays = [x[rows], *[work] * (len(passes) - 1), out[rows]]
        for i, stages in enumerate(passes):
            _pass(op, arrays[i], arrays[i + 1], sum(passes[:i]), stages)
