"""Dense matrices on the CPU: their entries from a kernel, their products from BLAS."""

from typing import get_args

import numpy as np

from gpujl._threads import limit_blas, run_tasks
from gpujl.backends import blocks
from gpujl.backends.arrays import Csr
from gpujl.backends.cpu import tasks
from gpujl.backends.cpu.elementary import gaussian
from gpujl.backends.cpu.jit import Kernel, mix
from gpujl.backends.cpu.rows import row
from gpujl.backends.cpu.simd import prefer_wide_vectors
from gpujl.backends.operators import Dense, Distribution


@Kernel
def _fill(columns: np.ndarray, block: np.ndarray, distribution: int, key: np.uint64) -> None:
    prefer_wide_vectors()
    for j in range(block.shape[0]):
        mine, target = mix(key, np.uint64(columns[j])), row(block, j)
        if distribution == 0:
            for i in range(block.shape[1]):
                target[i] = gaussian(mix(mine, np.uint64(i)))
        elif distribution == 1:
            for i in range(block.shape[1]):
                target[i] = -1.0 if mix(mine, np.uint64(i)) >> np.uint64(63) else 1.0
        else:
            for i in range(block.shape[1]):
                sixth = np.int64(mix(mine, np.uint64(i)) >> np.uint64(32)) * 6 >> 32
                target[i] = 1.0 if sixth == 0 else -1.0 if sixth == 1 else 0.0


def entries(op: Dense, columns: np.ndarray, dtype: np.dtype) -> np.ndarray:
    block, columns = np.empty((len(columns), op.out_dim), dtype), columns.astype(np.int64)
    distribution = get_args(Distribution).index(op.distribution)
    run_tasks(
        lambda part: _fill(columns[part], block[part], distribution, op.key),
        tasks.row_tasks(len(columns), 8 * op.out_dim),
    )
    return block


_SPACE = blocks.host_space(entries)


def dense(op: Dense, x: np.ndarray, out: np.ndarray) -> None:
    with limit_blas():
        blocks.multiply(_SPACE, op, x, out)


def dense_csr(op: Dense, x: Csr, out: np.ndarray) -> None:
    with limit_blas():
        blocks.multiply_csr(_SPACE, op, x, out)
