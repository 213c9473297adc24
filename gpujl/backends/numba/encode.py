"""Rows that have been projected already, to codes. A thread owns a row."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import cuda

from gpujl.arrays import DeviceView
from gpujl.backends.cuda.codes import grid_arguments
from gpujl.backends.numba import library
from gpujl.backends.numba.launch import Launch, Pointer, blocks_for, device_function
from gpujl.maps import LinearMap


@device_function
def _write_float(code: Pointer, at: int, value: Any) -> None:
    bits = np.int64(np.float32(value).view(np.uint32))
    for n in range(4):
        code[at + n] = bits >> 8 * n & 255


def _quantize(
    x: Pointer,
    x_stride: int,
    y: Pointer,
    y_stride: int,
    rows: int,
    originals: Pointer,
    stride: int,
    in_dim: int,
    width: int,
    bits: int,
    step: Any,
    centre: Pointer,
) -> None:
    half, size = 1 << (bits - 1), (width * bits + 7) // 8
    for r in range(cuda.grid(1), rows, cuda.gridsize(1)):
        squares = original = product = 0.0
        for j in range(in_dim):
            original += np.float64(originals[r * stride + j]) ** 2
        for j in range(width):
            squares += np.float64(x[r * x_stride + j] - centre[j]) ** 2
        finite = np.float32(squares) < math.inf and np.float32(original) < math.inf
        coded = finite and np.float32(squares) > 0
        for n in range(size):
            byte = 0
            for j in range(n * 8 // bits, min(width, (n + 1) * 8 // bits) if coded else 0):
                value = np.float64(x[r * x_stride + j] - centre[j])
                level: Any = math.ceil(value / (math.sqrt(squares / width) * step))
                level = min(max(np.int64(level), 1 - half), half)
                product += value * (level - 0.5)
                byte |= (level + half - 1) << (8 - bits - j * bits % 8)
            y[r * y_stride + n] = byte
        _write_float(y, r * y_stride + size, squares if finite else math.nan)
        scale = squares / product if coded else 0.0 if finite else math.nan
        _write_float(y, r * y_stride + size + 4, scale)
        _write_float(y, r * y_stride + size + 8, original if finite else math.nan)


def plan_fused_encode(m: LinearMap, given: np.dtype) -> None:
    return None


def plan_quantize(m: LinearMap) -> Callable[[DeviceView, DeviceView, DeviceView], None]:
    assert m.coding
    grid = grid_arguments(library, m)
    launch = Launch(_quantize, in_dim=m.in_dim, width=m.out_dim, bits=m.coding.bits, **grid)
    return lambda x, y, out: launch.on_rows(
        blocks_for(len(y)), y, out, originals=x, stride=x.strides[0] // 4
    )
