"""Squared distances between chosen pairs of rows, summed in float64."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpujl._threads import run_tasks
from gpujl.backends.cpu import tasks
from gpujl.backends.cpu.jit import Kernel
from gpujl.backends.cpu.rows import row
from gpujl.backends.cpu.simd import typed
from gpujl.backends.cpu.vectors import I32, I64, Vectors

_LANES = 16
_TILE_BYTES = 2**17  # Of the rows whose pairs are taken together, so that they stay in cache.


@intrinsic
def _squared_distance(_: Any, first: Any, second: Any, vectors: Any) -> Any:
    def emit(b: Any, one: Any, other: Any, count: Any) -> Any:
        v, wide = Vectors(b, first.dtype, _LANES), Vectors(b, types.float64, _LANES)
        sums = cgutils.alloca_once_value(b, wide.constant(0.0, wide.scalar))
        with cgutils.for_range(b, count) as loop:
            pair = (v.load(p, b.mul(loop.index, I64(_LANES)), first.dtype) for p in (one, other))
            apart = b.fsub(*(b.fpext(x, wide.type) if v.bits == 32 else x for x in pair))
            b.store(b.fadd(b.load(sums), b.fmul(apart, apart)), sums)
        total = ir.Constant(wide.scalar, 0.0)
        for lane in range(_LANES):
            total = b.fadd(total, b.extract_element(b.load(sums), I32(lane)))
        return total

    return typed(types.float64, (first, second, vectors), emit)


@Kernel
def _add_distances(_: int, x: np.ndarray, pairs: np.ndarray, out: np.ndarray) -> None:
    for n in range(len(out)):
        first, second = row(x, pairs[n, 0]), row(x, pairs[n, 1])
        out[n] += _squared_distance(first, second, x.shape[1] // _LANES)


def squared_distances(x: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of rows that kernels can address, and that are whole vectors long."""
    tile = max(1, _TILE_BYTES // x[0].nbytes)
    order = np.argsort(first // tile * len(x) + second)
    pairs, sums = np.stack([first[order], second[order]], 1, dtype=np.int64), np.zeros(len(first))
    run_tasks(
        lambda part: _add_distances(0, x, pairs[part], sums[part]),
        tasks.row_tasks(len(sums), x.shape[1]),
    )
    sums[order] = sums.copy()
    return sums
