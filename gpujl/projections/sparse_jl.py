"""The projection whose columns are placed by a hash."""

from dataclasses import dataclass, field

from gpujl.maps import sparse_jl
from gpujl.projections.base import Projection


@dataclass(frozen=True)
class SparseJL(Projection):
    """One ``+-1 / sqrt(nnz)`` per column in each of ``nnz`` blocks of rows (Kane and Nelson).

    On sparse input the cost depends on the stored entries alone, and ``in_dim`` may reach 2^62.

    Parameters
    ----------
    in_dim, out_dim : int
        The widths of the input and of the output.
    seed : int, default=0
        Any integer in [0, 2^64).
    nnz : int, optional
        1 is CountSketch. The default is ``ceil(sqrt(out_dim) / 2)``.

    Examples
    --------
    >>> from scipy.sparse import csr_array
    >>> x = csr_array(([3.0], [2**40], [0, 1]), (1, 2**50))
    >>> float(np.linalg.norm(gpujl.SparseJL(2**50, 64)(x)))
    3.0
    """

    method = "sparse"
    nnz: int | None = field(default=None, kw_only=True)
    _nnz = staticmethod(sparse_jl.nnz)
