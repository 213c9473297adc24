"""An exact rotation of any width, as a few rounds. A round flips signs, applies H to each block of
columns and to one more that covers a ragged end, and deals groups of columns out among the blocks.
"""

import math
from typing import NamedTuple

import numpy as np

from gpujl._random import Stream, stream_key, word
from gpujl.maps import LinearMap


class Shape(NamedTuple):
    width: int
    block: int  # Columns that one H mixes.
    group: int  # Columns that are dealt together.

    @property
    def piles(self) -> int:
        """Groups in a block. Group i is dealt to pile ``i % piles``."""
        return self.block // self.group

    @property
    def blocks(self) -> int:
        return self.width // self.block

    @property
    def groups(self) -> int:
        return self.width // self.group

    @property
    def ragged(self) -> bool:
        return self.width % self.block > 0


class Round(NamedTuple):
    key: np.uint64  # Of the signs of the whole blocks.
    end_key: np.uint64  # Of the signs of the block that covers a ragged end.
    starts: np.ndarray  # The group at which each pile starts, once the piles are joined.


def shape(m: LinearMap) -> Shape:
    return Shape(m.in_dim, min(256, 1 << (m.in_dim.bit_length() - 1)), 16 if m.in_dim >= 32 else 1)


def round_count(width: int) -> int:
    """A round spreads an entry 16 times as wide. Few blocks or a ragged end mix more slowly."""
    if width < 64:
        return 5
    return max(3, -(-(width - 1).bit_length() // 4)) + (width < 768 or width % 256 > 0)


def rounds(m: LinearMap) -> list[Round]:
    s, result = shape(m), []
    sizes = (s.groups - np.arange(s.piles) + s.piles - 1) // s.piles
    for key in word(stream_key(m.seed, Stream.ROTATION), np.arange(round_count(s.width))):
        order = np.argsort(word(word(key, 2), np.arange(s.piles)), kind="stable")
        starts = np.empty(s.piles, np.int64)
        starts[order] = np.cumsum(sizes[order]) - sizes[order]
        result.append(Round(word(key, 0), word(key, 1), starts))
    return result


def dealt(s: Shape, one: Round) -> np.ndarray:
    """Where each group goes."""
    return one.starts[np.arange(s.groups) % s.piles] + np.arange(s.groups) // s.piles


def table(m: LinearMap) -> np.ndarray:
    """uint64, for kernels: each round's two keys, and then the column at which each pile starts."""
    starts = np.array([np.resize(one.starts * shape(m).group, 16) for one in rounds(m)], np.uint64)
    return np.hstack([np.array([one[:2] for one in rounds(m)], np.uint64), starts])


def scale(m: LinearMap) -> float:
    return math.sqrt(m.in_dim / m.out_dim)
