"""The transform, in one launch if a row fits in shared memory, and the sign diagonal."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import cuda

from gpujl.arrays import DeviceView
from gpujl.arrays.dtypes import result_dtype, sum_dtype
from gpujl.backends.cuda import staging
from gpujl.backends.numba import library
from gpujl.backends.numba.butterflies import butterflies, flipped, shared_type, tile_bits
from gpujl.backends.numba.launch import Launch, Pointer, blocks_for
from gpujl.backends.protocol import Run
from gpujl.maps import LinearMap, fwht, signs

_LEAST_TILE_BITS = 10
_RUN_BITS = 5  # A later pass over wide rows takes runs of at least so many adjacent elements.


@cache
def _signs_kernel(dtype: np.dtype) -> Callable[..., None]:
    read, write = library.conversions(dtype)

    def signs(
        x: Pointer, x_stride: int, y: Pointer, y_stride: int, rows: int, width: int, key: np.uint64
    ) -> None:
        for item in range(cuda.grid(1), rows * width, cuda.gridsize(1)):
            r, j = item // width, item % width
            y[r * y_stride + j] = write(flipped(read(x[r * x_stride + j]), key, j))

    return signs


def plan_signs(m: LinearMap, given: np.dtype) -> Run[DeviceView]:
    dtype = result_dtype(given)
    launch = Launch(_signs_kernel(dtype), width=m.in_dim, key=signs.key(m))
    return staging.staged(
        library, m, dtype, lambda x, y: launch.on_rows(blocks_for(len(x) * m.in_dim), x, y)
    )


@cache
def _fwht_kernel(dtype: np.dtype) -> Callable[..., None]:
    (read, write), kind = library.conversions(dtype), shared_type(dtype)

    def fwht(
        x: Pointer,
        y: Pointer,
        total: int,
        width: int,
        bits: int,
        first: int,
        last: int,
        gap: int,
        signed: int,
        key: np.uint64,
        scale: Any,
    ) -> None:
        """As fwht.cu: a tile of the flat rows is runs of 2^first elements, 2^gap runs apart."""
        tile = cuda.shared.array(0, kind)
        for block in range(cuda.blockIdx.x, (total + (1 << bits) - 1) >> bits, cuda.gridDim.x):
            origin = (block >> gap << (gap + bits)) + ((block & ((1 << gap) - 1)) << first)
            size = min(1 << bits, total - (block << bits))
            for i in range(cuda.threadIdx.x, size, cuda.blockDim.x):
                at = origin + (i & ((1 << first) - 1)) + (i >> first << (first + gap))
                tile[i] = flipped(read(x[at]), key, at & (width - 1)) if signed else read(x[at])
            butterflies(tile, 0, size, first, last)
            for i in range(cuda.threadIdx.x, size, cuda.blockDim.x):
                at = origin + (i & ((1 << first) - 1)) + (i >> first << (first + gap))
                y[at] = write(scale * tile[i])

    return fwht


def passes(m: LinearMap, dtype: np.dtype) -> Run[DeviceView]:
    """The transform of flat rows. If it takes several passes, they must be of the sums' type."""
    launches: list[tuple[Launch, int]] = []
    done, total = 0, fwht.bits(m)
    while not launches or done < total:
        bits = tile_bits(dtype) if done else min(tile_bits(dtype), max(total, _LEAST_TILE_BITS))
        stages = min(total - done, bits - _RUN_BITS * (done > 0))
        first = bits - stages if done else 0
        launch = Launch(
            _fwht_kernel(dtype),
            sum_dtype(dtype).itemsize << bits,
            width=m.in_dim,
            bits=bits,
            first=first,
            last=first + stages,
            gap=done - first,
            signed=m.seed is not None and not done,
            key=signs.key(m),
            scale=sum_dtype(dtype).type(fwht.scale(m) if done + stages == total else 1),
        )
        launches.append((launch, bits))
        done += stages

    def run(x: DeviceView, out: DeviceView) -> None:
        total, stream = x.shape[0] * m.in_dim, x.stream
        for launch, bits in launches:
            launch(-(-total >> bits), stream, x=x, y=out, total=total)
            x = out

    return run


def plan_fwht(m: LinearMap, given: np.dtype) -> Run[DeviceView]:
    dtype = result_dtype(given)
    dtype = dtype if fwht.bits(m) <= tile_bits(dtype) else sum_dtype(dtype)
    return staging.staged(library, m, dtype, passes(m, dtype), staging.is_flat)
