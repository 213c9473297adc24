"""FJLT and SRHT: ``y[i] = scale * sum over s of weights[s, i] * (H D x)[columns[s, i]]``."""

import math
from typing import NamedTuple

import numpy as np

from gpujl import _checks
from gpujl._random import Stream, permute, signs, stream_key
from gpujl.maps import LinearMap, fwht


class Samples(NamedTuple):
    columns: np.ndarray  # int64, (nnz, out_dim), all distinct unless the map is a window
    weights: np.ndarray  # int8, +-1, the same shape


def _bits(m: LinearMap) -> int:
    return ((m.whole or m.in_dim) - 1).bit_length()


def nnz(m: LinearMap) -> int:
    """The samples in each output: checked if given, else the default."""
    most = (1 << _bits(m)) // m.out_dim
    if m.nnz is None:
        return 1 if m.method == "srht" else min(most, max(2, -(-512 // m.out_dim)))
    return _checks.integer(f"nnz for {m.in_dim} -> {m.out_dim}", m.nnz, 1, most)


def scale(m: LinearMap) -> float:
    return 1 / math.sqrt(nnz(m) * m.out_dim)


def samples(m: LinearMap) -> Samples:
    _checks.fits("the table of samples", (nnz(m), m.out_dim), 64)
    numbers = np.arange(nnz(m) * m.out_dim).reshape(-1, m.out_dim)
    columns = permute(stream_key(m.seed, Stream.SAMPLE_COLUMNS), numbers, _bits(m))
    weights = 1 - 2 * (np.bitwise_count(columns & m.first) & 1).astype(np.int8)
    if m.method == "fjlt":
        weights *= signs(stream_key(m.seed, Stream.SAMPLE_SIGNS), numbers)
    return Samples(columns % (1 << fwht.bits(m)), weights)
