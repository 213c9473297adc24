"""What a code is: levels of a uniform grid, packed from each byte's top bit, then three floats."""

from typing import NamedTuple

import numpy as np

from gpujl.maps import Coding

LAYOUT_VERSION = 1
# Of the grid, in units of the coordinates' root mean square: those that suit a Gaussian best.
STEPS = {1: 1.596, 2: 0.9957, 4: 0.3352, 8: 0.0308}
FLOATS = np.dtype("<f4")  # |r|^2, the scale s, and |x|^2.
METRICS = ("l2", "dot", "cosine")


def centre(coding: Coding, width: int) -> np.ndarray:
    """The projected centre, with zeros up to a multiple of 32."""
    values = np.frombuffer(coding.centre, np.float32)
    return np.pad(values, (0, width + -width % 32 - len(values)))


def pack(levels: np.ndarray, bits: int) -> np.ndarray:
    digits = levels.astype(np.uint8)[..., None] >> np.arange(bits, dtype=np.uint8)[::-1] & 1
    return np.packbits(digits.reshape(len(levels), -1), axis=1)


def grid_points(codes: np.ndarray, bits: int, width: int) -> np.ndarray:
    """z: each level, less the middle of the grid."""
    shifts = np.arange(8 - bits, -1, -bits, dtype=np.uint8)
    levels = (codes[:, :-12, None] >> shifts & (2**bits - 1)).reshape(len(codes), -1)
    return levels[:, :width] - np.float32(2**bits - 1) / 2


def floats(codes: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(codes[:, -12:]).view(FLOATS)


class Queries(NamedTuple):
    """Queries, and a metric, in the one form that serves all metrics. A score is

    ``(weights @ [s <z, vector>, |r|^2, |x|^2] + offset) * gain * row_gain(|x|^2)``.
    """

    bits: int
    metric: int  # Its place in METRICS. It decides ``row_gain`` alone.
    weights: tuple[float, float, float]
    vectors: np.ndarray  # float32, (queries, out_dim): centred, then projected.
    terms: np.ndarray  # float32, (queries, 2): the offset and the gain.

    def some(self, rows: slice) -> "Queries":
        return self._replace(vectors=self.vectors[rows], terms=self.terms[rows])


@np.errstate(all="ignore")
def row_gain(metric: int, squares: np.ndarray) -> np.ndarray:
    """A zero vector's inner products are known exactly, and its cosines count as 0."""
    if METRICS[metric] == "l2":
        return np.ones_like(squares)
    return np.where(squares == 0, 0, 1 / np.sqrt(squares) if METRICS[metric] == "cosine" else 1)


def ranks(scores: np.ndarray) -> np.ndarray:
    """uint64 keys that sort as (score, column) do, with NaN last. Kernels make the same."""
    bits = np.where(
        np.isnan(scores), -1, (scores + np.float32(0)).view(np.int32) ^ np.int32(-(2**31))
    )
    bits = np.where(scores < 0, ~scores.view(np.int32), bits).astype(np.uint32)
    return bits.astype(np.uint64) << 32 | np.arange(scores.shape[1], dtype=np.uint64)


def least(keys: np.ndarray, count: int) -> np.ndarray:
    """The ``count`` least of each row, in any order."""
    return np.partition(keys, count - 1, axis=1)[:, :count] if count < keys.shape[1] else keys


def unranked(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scores and columns of keys."""
    bits = (keys >> 32).astype(np.uint32)
    scores = np.where(bits >> 31, bits & 0x7FFFFFFF, ~bits).view(np.float32)
    return scores, (keys & 0xFFFFFFFF).astype(np.int64)
