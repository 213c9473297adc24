"""Projections whose every entry is random. They cost a matrix product."""

from dataclasses import dataclass

from gpujl.projections.base import Projection


@dataclass(frozen=True)
class Gaussian(Projection):
    """Independent ``N(0, 1 / out_dim)`` entries (Indyk and Motwani; Dasgupta and Gupta).

    Parameters
    ----------
    in_dim, out_dim : int
        The widths of the input and of the output.
    seed : int, default=0
        Any integer in [0, 2^64).

    Examples
    --------
    >>> gpujl.Gaussian(768, 256)(np.ones((10, 768), np.float32)).shape
    (10, 256)
    """

    method = "gaussian"


@dataclass(frozen=True)
class Rademacher(Projection):
    """Independent ``+-1 / sqrt(out_dim)`` entries (Achlioptas).

    Parameters
    ----------
    in_dim, out_dim : int
        The widths of the input and of the output.
    seed : int, default=0
        Any integer in [0, 2^64).

    Examples
    --------
    >>> np.unique(gpujl.Rademacher(100, 4).matrix())
    array([-0.5,  0.5])
    """

    method = "rademacher"


@dataclass(frozen=True)
class Achlioptas(Projection):
    """``sqrt(3 / out_dim)`` times +1, 0 or -1, with probability 1/6, 2/3 and 1/6.

    Parameters
    ----------
    in_dim, out_dim : int
        The widths of the input and of the output.
    seed : int, default=0
        Any integer in [0, 2^64).

    Examples
    --------
    >>> np.unique(gpujl.Achlioptas(100, 3).matrix() + 0)
    array([-1.,  0.,  1.])
    """

    method = "achlioptas"


@dataclass(frozen=True)
class Orthogonal(Projection):
    """A uniformly random subspace, times ``sqrt(in_dim / out_dim)`` (Johnson and Lindenstrauss).

    Its first use orthonormalises a Gaussian matrix, which costs ``in_dim * out_dim**2``.

    Parameters
    ----------
    in_dim, out_dim : int
        The widths of the input and of the output. ``out_dim`` cannot be the larger.
    seed : int, default=0
        Any integer in [0, 2^64).

    Examples
    --------
    >>> rows = gpujl.Orthogonal(40, 10).matrix()
    >>> np.allclose(rows @ rows.T, 4 * np.eye(10))
    True
    """

    method = "orthogonal"
    _only_reduces = True
