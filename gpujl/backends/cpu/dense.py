"""Dense matrices on the CPU: their entries from a kernel, their products from BLAS."""

from functools import cache

import numpy as np

from gpujl._threads import limit_blas, run_tasks
from gpujl.arrays import Csr
from gpujl.arrays.dtypes import result_dtype, sum_dtype
from gpujl.arrays.layout import CHUNK, spans
from gpujl.backends import dense as products
from gpujl.backends.cpu import tasks
from gpujl.backends.cpu.densify import densify, plain_parts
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
_ENTRY_COST = 12  # Of a product by a sparse entry, in dense ones.
ALGEBRA = products.host_algebra(entries)


def plan_dense(m: LinearMap, given: np.dtype) -> Run[np.ndarray]:
    with limit_blas():
        run = products.plan(ALGEBRA, m, given)
    limited, few = limit_blas()(run), _UNTHREADED // (m.in_dim * m.out_dim)
    return lambda x, out: (run if len(x) <= few else limited)(x, out)


def plan_dense_csr(m: LinearMap, given: np.dtype) -> RunCsr[np.ndarray]:
    """A batch with an entry for each column is worth the whole matrix, if that can be stored."""
    from scipy.sparse import csr_array

    with limit_blas():
        by_columns = limit_blas()(products.plan_csr_on_host(ALGEBRA, m, given))
    if m.in_dim * m.out_dim > products.STORED:
        return by_columns
    dtype = sum_dtype(result_dtype(given))
    as_dense = cache(lambda: plan_dense(m, dtype))
    stored = cache(limit_blas()(lambda: products.stored_matrix(ALGEBRA, m, dtype)))

    def by_entries(x: Csr[np.ndarray], out: np.ndarray, matrix: np.ndarray) -> None:
        rows = csr_array(plain_parts(x, dtype), (len(x), m.in_dim))
        tasks.assign(out, rows @ matrix)

    def run(x: Csr[np.ndarray], out: np.ndarray) -> None:
        entries = int(x.indptr[-1] - x.indptr[0])
        if entries < m.in_dim:
            by_columns(x, out)
        elif entries * _ENTRY_COST < len(x) * m.in_dim:
            matrix, parts = (
                stored(),
                tasks.row_tasks(len(x), (entries // len(x) + 1) * m.out_dim // 4),
            )
            run_tasks(lambda rows: by_entries(x[rows], out[rows], matrix), parts)
        else:
            for rows in spans(len(x), CHUNK // m.in_dim):
                as_dense()(densify(x[rows], dtype), out[rows])

    return run
