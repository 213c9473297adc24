"""Dense matrices on the CPU: their entries from a kernel, their products from BLAS."""

import numpy as np

from gpujl._threads import limit_blas, run_tasks
from gpujl.backends import dense as products
from gpujl.backends.cpu import tasks
from gpujl.backends.cpu.elementary import gaussian
from gpujl.backends.cpu.jit import Kernel, mix
from gpujl.backends.cpu.rows import (
    row,
)
from gpujl.backends.cpu.simd import (
    prefer_wide_vectors,
)
from gpujl.backends.protocol import Run, RunCsr
from gpujl.maps import LinearMap, dense


@Kernel
def _fill(distribution: int, columns: np.ndarray, block: np.ndarray, key: np.uint64) -> None:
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


def entries(m: LinearMap, columns: np.ndarray, dtype: np.dtype) -> np.ndarray:
    block, columns = np.empty((len(columns), m.out_dim), dtype), columns.astype(np.int64)
    distribution, key = int(dense.distribution(m)), dense.key(m)
    run_tasks(
        lambda part: _fill(distribution, columns[part], block[part], key),
        tasks.row_tasks(len(columns), 8 * m.out_dim),
    )
    return block


_UNTHREADED = 2**16  # Multiply-adds that BLAS does on one thread, whatever its setting.
ALGEBRA = products.host_algebra(entries)


def plan_dense(m: LinearMap, given: np.dtype) -> Run[np.ndarray]:
    with limit_blas():
        run = products.plan(ALGEBRA, m, given)
    limited, few = limit_blas()(run), _UNTHREADED // (m.in_dim * m.out_dim)
    return lambda x, out: (run if len(x) <= few else limited)(x, out)


def plan_dense_csr(m: LinearMap, given: np.dtype) -> RunCsr[np.ndarray]:
    with limit_blas():
        return limit_blas()(products.plan_csr_on_host(ALGEBRA, m, given))
