"""Distances and angles between chosen pairs of rows, in float64 and bounded memory."""

from typing import Any

import numpy as np

from gpujl.arrays.dtypes import result_dtype, sum_dtype
from gpujl.arrays.layout import spans

_BLOCK = 2**18
_COMPILED = 2**25  # Differences, from which the compiled loop is worth loading.


def sample_pairs(rows: int, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of distinct rows if there are at most ``count``, else that many at random."""
    if rows * (rows - 1) // 2 <= count:
        first, second = np.triu_indices(rows, 1)
        return first, second
    first = rng.integers(rows, size=count)
    return first, (first + rng.integers(1, rows, size=count)) % rows


def _dots(a: Any, b: Any) -> np.ndarray:
    return np.vecdot(a, b) if isinstance(a, np.ndarray) else a.multiply(b).sum(axis=1)


def compact(x: Any) -> Any:
    """Sparse rows as CSR without their empty columns, which changes no distance."""
    from scipy.sparse import csr_array

    x = x.tocsr()
    columns, indices = np.unique(x.indices, return_inverse=True)
    return csr_array((x.data.astype(float), indices, x.indptr), (x.shape[0], len(columns) + 1))


@np.errstate(over="ignore", invalid="ignore")
def pair_products(x: Any, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """|a - b|^2, |a|^2 and |b|^2 for each pair. Subtracting first makes an offset harmless."""
    if isinstance(x, np.ndarray) and len(first) * x.shape[1] > _COMPILED and x.shape[1] >= 16:
        return _of_many(x, first, second)
    dense = isinstance(x, np.ndarray)
    x = x if dense else compact(x)
    entries = x.shape[1] if dense else x.nnz // x.shape[0] + 1
    products = np.zeros((3, len(first)))
    for part in spans(len(first), _BLOCK // entries):
        for columns in spans(x.shape[1], _BLOCK if dense else x.shape[1]):
            block = x[:, columns] if dense else x
            a, b = (block[rows[part]].astype(float) for rows in (first, second))
            products[:, part] += [_dots(v, v) for v in (a - b, a, b)]
    return products


def _of_many(x: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The rows that take part are copied, some columns at a time, and padded to whole vectors."""
    from gpujl.backends.cpu.distances import squared_distances

    rows, places = np.unique([first, second], return_inverse=True)
    (a, b), products = places.reshape(2, -1), np.zeros((3, len(first)))
    for columns in spans(x.shape[1], max(64, 64 * _BLOCK // len(rows) & -16)):
        part = x[rows, columns].astype(sum_dtype(result_dtype(x.dtype)), copy=False)
        part = np.ascontiguousarray(
            np.pad(part, ((0, 1), (0, -part.shape[1] % 16)))
        )  # The last is 0.
        norms = squared_distances(part, np.full(len(rows), len(rows)), np.arange(len(rows)))
        products += [squared_distances(part, a, b), norms[a], norms[b]]
    return products


def relative_errors(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """``after / before - 1`` for the pairs that were apart and stayed finite."""
    kept = (before > 0) & np.isfinite(before) & np.isfinite(after)
    return after[kept] / before[kept] - 1
