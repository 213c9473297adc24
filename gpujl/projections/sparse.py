"""The projection whose columns are placed by a hash."""

import math
from dataclasses import dataclass, field

import numpy as np

from gpujl import _checks
from gpujl._random import Stream, stream_key, word
from gpujl.backends.operators import Hashed
from gpujl.projections.base import Projection


@dataclass(frozen=True)
class SparseJL(Projection):
    """One ``+-1 / sqrt(nnz)`` per column in each of ``nnz`` blocks of rows (Kane and Nelson).

    ``nnz=1`` is CountSketch; the default is ``ceil(sqrt(out_dim) / 2)``. On sparse input the cost
    depends on the stored entries alone, and ``in_dim`` may reach 2^62.
    """

    method = "sparse"
    nnz: int | None = field(default=None, kw_only=True)

    def _nnz(self) -> int:
        if self.nnz is None:
            return math.isqrt(self.out_dim - 1) // 2 + 1
        return _checks.integer(f"nnz for out_dim {self.out_dim}", self.nnz, 1, self.out_dim)

    def _define(self) -> Hashed:
        nnz = self._nnz()
        starts = np.arange(nnz + 1, dtype=np.uint64) * self.out_dim // nnz
        keys = word(stream_key(self.seed, Stream.SPARSE), np.arange(nnz))
        return Hashed(
            in_dim=self.in_dim,
            out_dim=self.out_dim,
            scale=1 / math.sqrt(nnz),
            blocks=np.column_stack([keys, starts[:-1], np.diff(starts)]),
        )
