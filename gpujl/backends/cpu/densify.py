"""Sparse rows as dense ones."""

import numpy as np

from gpujl.arrays import Csr, sparse
from gpujl.arrays.dtypes import sum_dtype
from gpujl.backends.cpu.jit import Kernel
from gpujl.backends.cpu.rows import row
from gpujl.backends.cpu.simd import clear, start


def plain_parts(x: Csr[np.ndarray], dtype: np.dtype) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values, indices and starts of some rows, as kernels take them."""
    x = sparse.trimmed(x)
    indices = np.require(x.indices, "i4" if x.indices.dtype == "i4" else "i8", ["C", "A"])
    return np.require(x.data, dtype, ["C", "A"]), indices, x.indptr.astype(np.int64)


@Kernel
def _add_rows(
    _: int, indices: np.ndarray, out: np.ndarray, data: np.ndarray, indptr: np.ndarray
) -> None:
    columns, values = start(indices), start(data)
    for r in range(out.shape[0]):
        target = row(out, r)
        clear(target, out.shape[1])
        for t in range(indptr[r], indptr[r + 1]):
            target[columns[t]] += values[t]


@Kernel
def _disorder(_: int, indices: np.ndarray, indptr: np.ndarray) -> int:
    columns, count = start(indices), 0
    for r in range(len(indptr) - 1):
        for t in range(indptr[r], indptr[r + 1] - 1):
            count += columns[t] >= columns[t + 1]
    return count


def is_canonical(x: Csr[np.ndarray]) -> bool:
    """Whether each row's columns rise."""
    return not _disorder(0, *plain_parts(x, x.dtype)[1:])


def densify(x: Csr[np.ndarray], dtype: np.dtype) -> np.ndarray:
    data, indices, indptr = plain_parts(x, sum_dtype(dtype))
    _add_rows(0, indices, rows := np.empty((len(x), x.shape[-1]), data.dtype), data, indptr)
    return rows.astype(dtype, copy=False)
