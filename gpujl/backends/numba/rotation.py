"""The rotation. A block owns a row, and two buffers for it: in shared memory if they fit there."""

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
from gpujl.backends.numba.butterflies import TILE_BYTES, butterflies, flipped, shared_type
from gpujl.backends.numba.launch import Launch, Pointer, device_function
from gpujl.backends.protocol import Run
from gpujl.maps import LinearMap, rotation


@device_function
def _mix(room: Pointer, at: int, size: int, bits: int, key: Any, factor: Any, inverse: int) -> None:
    """H D, or D H, on ``size`` columns from ``at``, in blocks of ``2**bits``."""
    butterflies(room, at, size, 0, bits if inverse else 0)
    for j in range(cuda.threadIdx.x, size, cuda.blockDim.x):
        room[at + j] = factor * flipped(room[at + j], key, j)
    butterflies(room, at, size, 0, 0 if inverse else bits)


@device_function
def _rotate(room: Pointer, here: int, shape: Any, table: Pointer, factor: Any, inverse: int) -> int:
    """The row at ``here``, with room for another behind it. Returns where the result lies."""
    width, bits, group, rounds = shape
    there, block, whole = here + width, 1 << bits, width >> bits << bits
    for turn in range(rounds):
        line = 18 * (rounds - 1 - turn if inverse else turn)
        for step in range(3):
            task = 2 - step if inverse else step
            if task == 0 or (task == 1 and whole < width):
                at, size = (here, whole) if task == 0 else (here + width - block, block)
                _mix(room, at, size, bits, table[line + task], factor, inverse)
            elif task == 2:
                cuda.syncthreads()
                for j in range(cuda.threadIdx.x, width, cuda.blockDim.x):
                    to = np.int64(table[line + 2 + j % block // group]) + (j >> bits) * group
                    to = to + j % group if j < width - width % group else j
                    room[there + (j if inverse else to)] = room[here + (to if inverse else j)]
                here, there = there, here
    cuda.syncthreads()
    return here


@cache
def _kernel(dtype: np.dtype, in_shared: bool) -> Callable[..., None]:
    (read, write), kind = library.conversions(dtype), shared_type(dtype)

    @device_function
    def one_row(x: Pointer, y: Pointer, ends: Any, room: Pointer, base: int, a: Any) -> None:
        (first, takes, target, gives), (shape, table, factor, scale, inverse) = ends, a
        for j in range(cuda.threadIdx.x, shape[0], cuda.blockDim.x):
            room[base + j] = read(x[first + j]) if j < takes else factor - factor
        result = _rotate(room, base, shape, table, factor, inverse)
        for j in range(cuda.threadIdx.x, gives, cuda.blockDim.x):
            y[target + j] = write(scale * room[result + j])
        cuda.syncthreads()

    def rotation(
        x: Pointer,
        x_stride: int,
        y: Pointer,
        y_stride: int,
        rows: int,
        room: Pointer,
        width: int,
        out_dim: int,
        bits: int,
        group: int,
        rounds: int,
        table: Pointer,
        factor: Any,
        scale: Any,
        inverse: int,
    ) -> None:
        a = (width, bits, group, rounds), table, factor, scale, inverse
        takes, gives = (out_dim, width) if inverse else (width, out_dim)
        for r in range(cuda.blockIdx.x, rows, cuda.gridDim.x):
            ends = r * x_stride, takes, r * y_stride, gives
            if in_shared:
                one_row(x, y, ends, cuda.shared.array(0, kind), 0, a)
            else:
                one_row(x, y, ends, room, 2 * width * r, a)

    return rotation


def plan_rotation(m: LinearMap, given: np.dtype) -> Run[DeviceView]:
    s, dtype = rotation.shape(m), result_dtype(given)
    work = sum_dtype(dtype)
    shared = 2 * s.width * work.itemsize * (2 * s.width * work.itemsize <= TILE_BYTES)
    table = memory.table(library, ("rounds", m.in_dim, m.seed), lambda: rotation.table(m))
    launch = Launch(
        _kernel(dtype, shared > 0),
        shared,
        width=s.width,
        out_dim=m.out_dim,
        bits=s.block.bit_length() - 1,
        group=s.group,
        rounds=len(table),
        table=table,
        factor=work.type(s.block**-0.5),
        scale=work.type(rotation.scale(m)),
        inverse=m.adjoint,
    )

    def run(x: DeviceView, out: DeviceView) -> None:
        if shared:
            return launch.on_rows(x.shape[0], x, out, room=memory.shaped(table, (1,), work))
        for rows in spans(len(x), staging.COPIED // 2 // s.width):
            room = memory.scratch(library, x, (rows.stop - rows.start, 2 * s.width), work)
            launch.on_rows(len(room), x[rows], out[rows], room=room)

    return staging.staged(library, m, dtype, run)
