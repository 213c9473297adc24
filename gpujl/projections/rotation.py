"""The projection that loses nothing at full width."""

from dataclasses import dataclass

from gpujl.projections.base import Projection


@dataclass(frozen=True, init=False)
class Rotation(Projection):
    """An exactly orthogonal transform of any width, which mixes as a uniformly random one does.

    It has no padding and no stored matrix. ``adjoint`` is its inverse; ``out=x`` works in place.

    Parameters
    ----------
    in_dim : int
    out_dim : int, optional
        A smaller one gives the first columns of the same result, times ``sqrt(in_dim / out_dim)``.
    seed : int, default=0
        Any integer in [0, 2^64).

    Examples
    --------
    >>> r, x = gpujl.Rotation(768), np.ones((10, 768))
    >>> np.allclose(r.adjoint(r(x)), x)
    True
    """

    method = "rotation"
    _only_reduces = True

    def __init__(self, in_dim: int, out_dim: int | None = None, *, seed: int = 0) -> None:
        super().__init__(in_dim, in_dim if out_dim is None else out_dim, seed=seed)
