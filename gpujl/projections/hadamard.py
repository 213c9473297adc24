"""Projections that sample a randomised Walsh-Hadamard transform."""

import math
from dataclasses import dataclass, field

import numpy as np

from gpujl import _checks
from gpujl._random import Stream, permute, signs, stream_key
from gpujl.backends.operators import Sampled
from gpujl.projections.base import Projection


def _sampled(p: Projection, nnz: int, signed: bool) -> Sampled:
    _checks.fits("the table of samples", (nnz, p.out_dim), 64)
    samples = np.arange(nnz * p.out_dim).reshape(nnz, p.out_dim)
    bits = (p.in_dim - 1).bit_length()
    weights = signs(stream_key(p.seed, Stream.SAMPLE_SIGNS), samples)
    return Sampled(
        in_dim=p.in_dim,
        out_dim=p.out_dim,
        scale=1 / math.sqrt(samples.size),
        key=stream_key(p.seed, Stream.SIGNS),
        columns=permute(stream_key(p.seed, Stream.SAMPLE_COLUMNS), samples, bits),
        weights=weights if signed else np.ones_like(weights),
    )


@dataclass(frozen=True)
class FJLT(Projection):
    """``P H D`` (Ailon and Chazelle): each output is a signed sum of ``nnz`` points of ``H D x``.

    The default ``nnz`` makes it as safe as a Gaussian matrix on very sparse input.

    >>> FJLT(768, 256)(np.ones((10, 768), np.float32)).shape
    (10, 256)
    """

    method = "fjlt"
    _only_reduces = True
    nnz: int | None = field(default=None, kw_only=True)

    def _nnz(self) -> int:
        most = (1 << (self.in_dim - 1).bit_length()) // self.out_dim
        if self.nnz is None:
            return min(most, max(2, -(-512 // self.out_dim)))
        return _checks.integer(f"nnz for {self.in_dim} -> {self.out_dim}", self.nnz, 1, most)

    def _define(self) -> Sampled:
        return _sampled(self, self._nnz(), signed=True)


@dataclass(frozen=True)
class SRHT(Projection):
    """``out_dim`` distinct rows of ``H D``, scaled by ``1 / sqrt(out_dim)`` (Tropp)."""

    method = "srht"
    _only_reduces = True

    def _define(self) -> Sampled:
        return _sampled(self, 1, signed=False)
