"""Projections that sample a randomised Walsh-Hadamard transform."""

from dataclasses import dataclass, field

from gpujl.maps import fjlt
from gpujl.projections.base import Projection


@dataclass(frozen=True)
class FJLT(Projection):
    """``P H D`` (Ailon and Chazelle): each output is a signed sum of ``nnz`` points of ``H D x``.

    Parameters
    ----------
    in_dim, out_dim : int
        The widths of the input and of the output. ``out_dim`` cannot be the larger.
    seed : int, default=0
        Any integer in [0, 2^64).
    nnz : int, optional
        The default makes it as safe as a Gaussian matrix on very sparse input.

    Examples
    --------
    >>> gpujl.FJLT(768, 256)(np.ones((10, 768), np.float32)).shape
    (10, 256)
    """

    method = "fjlt"
    _only_reduces = True
    nnz: int | None = field(default=None, kw_only=True)
    _nnz = staticmethod(fjlt.nnz)


@dataclass(frozen=True)
class SRHT(Projection):
    """``out_dim`` distinct rows of ``H D``, scaled by ``1 / sqrt(out_dim)`` (Tropp).

    Parameters
    ----------
    in_dim, out_dim : int
        The widths of the input and of the output. ``out_dim`` cannot be the larger.
    seed : int, default=0
        Any integer in [0, 2^64).

    Examples
    --------
    >>> gpujl.SRHT(768, 256)(np.ones((10, 768), np.float32)).shape
    (10, 256)
    """

    method = "srht"
    _only_reduces = True
