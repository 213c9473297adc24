"""Projections whose every entry is random. They cost a matrix product."""

import math
from dataclasses import dataclass

from gpujl._random import Stream, stream_key
from gpujl.backends.operators import Dense, Distribution
from gpujl.projections.base import Projection


def _dense(p: Projection, entries: Distribution, gain: int = 1, orthonormal: bool = False) -> Dense:
    return Dense(
        in_dim=p.in_dim,
        out_dim=p.out_dim,
        scale=math.sqrt(gain / p.out_dim),
        key=stream_key(p.seed, Stream[entries.upper()]),
        distribution=entries,
        orthonormal=orthonormal,
    )


@dataclass(frozen=True)
class Gaussian(Projection):
    """Independent ``N(0, 1 / out_dim)`` entries (Indyk and Motwani; Dasgupta and Gupta)."""

    method = "gaussian"

    def _define(self) -> Dense:
        return _dense(self, "gaussian")


@dataclass(frozen=True)
class Rademacher(Projection):
    """Independent ``+-1 / sqrt(out_dim)`` entries (Achlioptas)."""

    method = "rademacher"

    def _define(self) -> Dense:
        return _dense(self, "rademacher")


@dataclass(frozen=True)
class Achlioptas(Projection):
    """``sqrt(3 / out_dim)`` times +1, 0 or -1, with probability 1/6, 2/3 and 1/6."""

    method = "achlioptas"

    def _define(self) -> Dense:
        return _dense(self, "achlioptas", gain=3)


@dataclass(frozen=True)
class Orthogonal(Projection):
    """A uniformly random subspace, times ``sqrt(in_dim / out_dim)`` (Johnson and Lindenstrauss).

    Its first use orthonormalises a Gaussian matrix, which costs ``in_dim * out_dim**2``.
    """

    method = "orthogonal"
    _only_reduces = True

    def _define(self) -> Dense:
        return _dense(self, "gaussian", gain=self.in_dim, orthonormal=True)
