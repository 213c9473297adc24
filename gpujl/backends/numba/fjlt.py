"""FJLT and SRHT. A block owns a row, and works on it in shared memory if it fits there."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import cuda

from gpujl.arrays import DeviceView
from gpujl.arrays.dtypes import result_dtype, sum_dtype
from gpujl.arrays.layout import spans
from gpujl.backends.cuda import memory, staging
from gpujl.backends.numba import library
from gpujl.backends.numba.butterflies import butterflies, flipped, shared_type, tile_bits
from gpujl.backends.numba.fwht import passes
from gpujl.backends.numba.launch import Launch, Pointer, blocks_for, device_function
from gpujl.backends.protocol import Run
from gpujl.maps import LinearMap, fjlt, fwht, signs

_WHOLE, _BEFORE, _AFTER = range(3)  # The part of the work that a launch does.


@cache
def _steps(dtype: np.dtype, adjoint: bool) -> tuple[Any, Any]:
    """Device functions for what precedes the butterflies of a row, and for what follows them.

    ``part`` is the thread's first item and its step. ``a`` is the last six arguments of a kernel.
    """
    read, write = library.conversions(dtype)

    def flip(x: Pointer, at: int, points: Pointer, base: int, part: Any, a: Any) -> None:
        width, _, _, _, key, _ = a
        for j in range(part[0], width, part[1]):
            points[base + j] = flipped(read(x[at + j]), key, j)

    def sample(y: Pointer, at: int, points: Pointer, base: int, part: Any, a: Any) -> None:
        _, out_dim, samples, count, _, scale = a
        for i in range(part[0], out_dim, part[1]):
            total = scale - scale
            for t in range(i, count, out_dim):
                point = points[base + (samples[t] >> 1)]
                total += -point if samples[t] & 1 else point
            y[at + i] = write(scale * total)

    def spread(y: Pointer, at: int, points: Pointer, base: int, part: Any, a: Any) -> None:
        _, out_dim, samples, count, _, _ = a
        for t in range(part[0], count, part[1]):  # Columns are distinct: no two threads meet.
            value = read(y[at + t % out_dim])
            points[base + (samples[t] >> 1)] = -value if samples[t] & 1 else value

    def unflip(x: Pointer, at: int, points: Pointer, base: int, part: Any, a: Any) -> None:
        width, _, _, _, key, scale = a
        for j in range(part[0], width, part[1]):
            x[at + j] = write(scale * flipped(points[base + j], key, j))

    before, after = (spread, unflip) if adjoint else (flip, sample)
    return device_function(before), device_function(after)


@cache
def _kernel(dtype: np.dtype, adjoint: bool, task: int) -> Callable[..., None]:
    (before, after), kind = _steps(dtype, adjoint), shared_type(dtype)
    does_all, does_before = task == _WHOLE, task == _BEFORE

    def fjlt(
        x: Pointer,
        x_stride: int,
        y: Pointer,
        y_stride: int,
        rows: int,
        bits: int,
        width: int,
        out_dim: int,
        samples: Pointer,
        count: int,
        key: np.uint64,
        scale: Any,
    ) -> None:
        a = width, out_dim, samples, count, key, scale
        if does_all:
            tile, part = cuda.shared.array(0, kind), (cuda.threadIdx.x, cuda.blockDim.x)
            for r in range(cuda.blockIdx.x, rows, cuda.gridDim.x):
                for j in range(part[0], 1 << bits, part[1]):
                    tile[j] = 0
                cuda.syncthreads()
                before(x, r * x_stride, tile, 0, part, a)
                butterflies(tile, 0, 1 << bits, 0, bits)
                after(y, r * y_stride, tile, 0, part, a)
                cuda.syncthreads()
        else:
            for r in range(rows):
                if does_before:
                    before(x, r * x_stride, y, r * y_stride, (cuda.grid(1), cuda.gridsize(1)), a)
                else:
                    after(y, r * y_stride, x, r * x_stride, (cuda.grid(1), cuda.gridsize(1)), a)

    return fjlt


def _signed_columns(m: LinearMap) -> np.ndarray:
    columns, weights = fjlt.samples(m)
    return (2 * columns + (weights < 0)).ravel()


def plan_fjlt(m: LinearMap, given: np.dtype) -> Run[DeviceView]:
    dtype, bits = result_dtype(given), fwht.bits(m)
    samples = memory.table(library, m._replace(adjoint=False), lambda: _signed_columns(m))

    def launch(dtype: np.dtype, task: int) -> Launch:
        return Launch(
            _kernel(dtype, m.adjoint, task),
            sum_dtype(dtype).itemsize << bits if task == _WHOLE else 0,
            bits=bits,
            width=m.in_dim,
            out_dim=m.out_dim,
            samples=samples,
            count=len(samples),
            key=signs.key(m),
            scale=sum_dtype(dtype).type(fjlt.scale(m)),
        )

    if bits <= tile_bits(dtype):
        whole = launch(dtype, _WHOLE)
        return staging.staged(library, m, dtype, lambda x, y: whole.on_rows(x.shape[0], x, y))
    dtype, blocks = sum_dtype(dtype), blocks_for(2**bits)
    before, after = launch(dtype, _BEFORE), launch(dtype, _AFTER)
    transform = passes(LinearMap("unnormalized fwht", 2**bits, 2**bits, None), dtype)

    def run(x: DeviceView, out: DeviceView) -> None:
        for rows in spans(len(x), staging.COPIED >> bits):
            library.clear(points := memory.scratch(library, x, (len(x[rows]), 2**bits), dtype))
            before.on_rows(blocks, x[rows], points)
            transform(points, points)
            after.on_rows(blocks, points, out[rows])

    return staging.staged(library, m, dtype, run)
