"""Dense projections as matrix products: by one cached matrix, or block by block if it is large.

NumPy and CuPy both run this. Matrices are held transposed, one column of the projection a row.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from gpujl import _checks
from gpujl.backends.arrays import CHUNK, Array, Csr, row_runs, spans, sum_dtype
from gpujl.backends.operators import Dense

CACHED = 2**25  # Entries of a matrix that is kept.
BLOCK = 2**23  # Entries made at a time.
SUMS = 2**25  # Outputs summed at a time, and so how far the making of a block is shared.
Entries = Callable[[Dense, np.ndarray, np.dtype], np.ndarray]  # Unscaled, of the given columns.
_FLOAT64 = np.dtype(np.float64)


class Space(NamedTuple):
    """Where products are computed."""

    xp: Any
    block: Callable[[Dense, slice, np.dtype], Array]
    host_entries: Entries
    resident: Callable[[Dense, Hashable, Callable[[], np.ndarray]], Array]
    least_dtype: type = np.float32


def host_space(entries: Entries, least_dtype: type = np.float32) -> Space:
    return Space(
        np,
        lambda op, part, dtype: entries(op, np.arange(part.start, part.stop), dtype),
        entries,
        lambda op, name, build: op.table((entries, name), build),
        least_dtype,
    )


def mixing(op: Dense, entries: Entries) -> np.ndarray:
    """``scale / R``, where ``G^T = Q R`` and R's diagonal is positive: it turns G^T into Q."""
    from scipy import linalg

    def build() -> np.ndarray:
        k = op.out_dim
        _checks.fits("the orthogonalising factor", (k, k), 32)
        if op.in_dim < 2 * k:
            r = np.linalg.qr(entries(op, np.arange(op.in_dim), _FLOAT64), "r")
            r *= np.sign(np.diag(r))[:, None]
        else:  # G is then well conditioned, so its Gram matrix loses nothing and needs no room.
            gram = np.zeros((k, k))
            for part in spans(op.in_dim, BLOCK // k):
                block = entries(op, np.arange(part.start, part.stop), _FLOAT64)
                gram += block.T @ block
            r = linalg.cholesky(gram, overwrite_a=True)
        return linalg.solve_triangular(r, np.diag(np.full(k, op.scale)), overwrite_b=True)

    return op.table((entries, "mixing on the host"), build)


def whole_matrix(op: Dense, entries: Entries, dtype: np.dtype) -> np.ndarray:
    if op.orthonormal:
        return (entries(op, np.arange(op.in_dim), _FLOAT64) @ mixing(op, entries)).astype(dtype)
    matrix = entries(op, np.arange(op.in_dim), dtype)
    matrix *= op.scale
    return matrix


def finish(space: Space, op: Dense, y: Array) -> Array:
    """What is left of the projection after G: the scale, and for Orthogonal the mixing."""
    if not op.orthonormal:
        return y * op.scale
    factor = space.resident(op, "mixing", lambda: mixing(op, space.host_entries))
    return space.xp.matmul(y, factor.T if op.adjoint else factor)


def work_dtype(space: Space, op: Dense, dtype: np.dtype, blockwise: bool) -> np.dtype:
    if blockwise and op.orthonormal:  # The mixing magnifies the rounding of G x.
        return _FLOAT64
    return np.promote_types(sum_dtype(dtype), space.least_dtype)


@np.errstate(over="ignore", invalid="ignore")
def multiply(space: Space, op: Dense, x: Array, out: Array) -> None:
    blockwise = op.in_dim * op.out_dim > CACHED
    dtype = work_dtype(space, op, out.dtype, blockwise)
    if blockwise:
        for rows in spans(x.shape[0], min(SUMS // op.out_dim, 2**15)):
            _by_blocks(space, op, x[rows], out[rows], dtype)
        return
    matrix = space.resident(op, dtype, lambda: whole_matrix(op, space.host_entries, dtype))
    matrix = matrix.T if op.adjoint else matrix
    if x.dtype == out.dtype == dtype and x.flags.c_contiguous and out.flags.c_contiguous:
        space.xp.matmul(x, matrix, out=out)
        return
    for rows in spans(x.shape[0], CHUNK // max(op.in_dim, op.out_dim)):
        out[rows] = space.xp.matmul(x[rows].astype(dtype), matrix)


def _by_blocks(space: Space, op: Dense, x: Array, out: Array, dtype: np.dtype) -> None:
    parts = spans(op.in_dim, BLOCK // max(op.out_dim, x.shape[0]))
    if op.adjoint:
        y = finish(space, op, x.astype(dtype))
        for part in parts:
            out[:, part] = space.xp.matmul(y, space.block(op, part, dtype).T)
        return
    sums = space.xp.zeros(out.shape, dtype)
    for part in parts:
        sums += space.xp.matmul(x[:, part].astype(dtype, copy=False), space.block(op, part, dtype))
    out[...] = finish(space, op, sums)


@np.errstate(over="ignore", invalid="ignore")
def multiply_csr(space: Space, op: Dense, x: Csr, out: np.ndarray) -> None:
    """On the host, making only the columns that the rows touch."""
    from scipy.sparse import csr_array

    dtype = work_dtype(space, op, out.dtype, True)
    for rows in row_runs(x, op.out_dim, SUMS // 2):
        part = x[rows].trimmed()
        columns, indices = np.unique(part.indices, return_inverse=True)
        shape = (part.shape[0], len(columns))
        touched = csr_array((part.data.astype(dtype), indices, part.indptr), shape).tocsc()
        sums = np.zeros(out[rows].shape, dtype)
        for some in spans(len(columns), BLOCK // op.out_dim):
            sums += touched[:, some] @ space.host_entries(op, columns[some], dtype)
        out[rows] = finish(space, op, sums)
