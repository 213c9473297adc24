"""The factor that makes a Gaussian matrix orthonormal, a panel at a time so that Ctrl-C is seen."""

import numpy as np

from gpujl import _checks
from gpujl.arrays.dtypes import FLOAT64
from gpujl.arrays.layout import CHUNK, STEP, spans
from gpujl.backends.protocol import Entries
from gpujl.maps import LinearMap, dense


def _panels(k: int) -> list[slice]:
    return list(spans(k, max(32, STEP // (4 * k * k))))


def _by_qr(a: np.ndarray) -> np.ndarray:
    """R, with a positive diagonal. It overwrites ``a``."""
    from scipy.linalg import lapack

    for panel in _panels(k := a.shape[1]):
        below, rest = a[panel.start :], slice(panel.stop, k)
        factors, blocks, _ = lapack.dgeqrt(min(32, panel.stop - panel.start), below[:, panel])
        below[:, panel] = np.triu(factors)
        if panel.stop < k:
            below[:, rest] = lapack.dgemqrt(factors, blocks, below[:, rest], trans="T")[0]
    return a[:k] * np.sign(np.diag(a))[:, None]


def _by_cholesky(gram: np.ndarray) -> np.ndarray:
    """R, in the place of ``gram``. What lies below the diagonal means nothing."""
    from scipy import linalg

    for panel in _panels(len(gram)):
        above = gram[: panel.start, panel.start :]
        rows, size = gram[panel, panel.start :], panel.stop - panel.start
        rows -= above[:, :size].T @ above
        rows[...] = linalg.solve_triangular(linalg.cholesky(rows[:, :size]), rows, trans="T")
    return gram


def mixing(m: LinearMap, entries: Entries) -> np.ndarray:
    """``scale / R``, where ``G^T = Q R`` and R's diagonal is positive: it turns G^T into Q."""
    from scipy import linalg

    k = m.out_dim
    _checks.fits("the orthogonalising factor", (k, k), 32)
    if m.in_dim < 2 * k:
        r = _by_qr(entries(m, np.arange(m.in_dim), FLOAT64))
    else:  # G is then well conditioned, so its Gram matrix loses nothing and needs no room.
        gram = np.zeros((k, k))
        for part in spans(m.in_dim, max(256, CHUNK // k)):
            block = entries(m, np.arange(part.start, part.stop), FLOAT64)
            gram += block.T @ block
        r = _by_cholesky(gram)
    factor = np.diag(np.full(k, dense.scale(m)))
    for panel in _panels(k):
        top = slice(panel.stop)
        factor[top, panel] = linalg.solve_triangular(r[top, top], factor[top, panel])
    return factor
