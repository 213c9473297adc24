"""The sign diagonal."""

from typing import NamedTuple

import numpy as np

from gpujl.arrays.dtypes import result_dtype
from gpujl.backends.cpu import tasks
from gpujl.backends.cpu.jit import Bound, Kernel
from gpujl.backends.cpu.rows import SPARE, allocate, fill_signs, move_row, release, row, sign_room
from gpujl.backends.cpu.simd import at, start
from gpujl.backends.protocol import Run
from gpujl.maps import LinearMap, signs


class Arguments(NamedTuple):
    key: np.uint64


@Kernel
def _flip(a: Arguments, x: np.ndarray, out: np.ndarray, first: int) -> None:
    spare = allocate(start(x), sign_room(x.shape[1]))
    bits = fill_signs(at(spare, SPARE), a.key, first, x.shape[1])
    for r in range(x.shape[0]):
        move_row(row(x, r), row(out, r), x.shape[1], 1.0, bits, spare)
    release(spare)


def plan_signs(m: LinearMap, given: np.dtype) -> Run[np.ndarray]:
    kernel = Bound(_flip, result_dtype(given), Arguments(signs.key(m)))
    return tasks.plan(m, given, tasks.Kernels(kernel), tasks.mapping, 2**20)
