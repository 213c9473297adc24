"""The sketch of any p-norm up to the Euclidean one."""

import math
from bisect import bisect_left
from functools import lru_cache
from typing import Self

import numpy as np
from scipy import optimize, special

from gpujl import _checks
from gpujl._random import Stream, stream_key
from gpujl.sketch.base import Sketch

# An entry can reach 2^(65 / p). Here that is 2^650, which leaves a float64 room for the sums.
LEAST_P = 0.1


def _checked(p: float) -> float:
    if not LEAST_P <= p <= 2:
        raise ValueError(
            f"p must lie in [{LEAST_P}, 2], not {p}: above 2 no stable law exists, and below "
            f"{LEAST_P} the counters could overflow float64"
        )
    return float(p)


@np.errstate(over="ignore")
def _cdf(p: float, x: float) -> float:
    """P(|D_p| <= x): the sampler's formula, solved for its exponential, averaged over angles."""
    if p == 1:
        return 2 / math.pi * math.atan(x)
    angle = (np.arange(2**16) + 0.5) * (math.pi / 2**17)
    power = p * np.log(np.sin(p * angle) / x) - np.log(np.cos(angle))
    beyond = np.mean(np.exp(-np.cos((1 - p) * angle) * np.exp(power / (1 - p))))
    return beyond if p < 1 else 1 - beyond


@lru_cache(maxsize=64)
def _median(p: float) -> float:
    return optimize.brentq(lambda x: _cdf(p, x) - 0.5, 0.5, 100)


class StableSketch(Sketch):
    """Each counter sums the deltas times p-stable entries, for 0.1 <= p <= 2 (Indyk).

    A counter is then the p-norm of the totals times one draw of the law D_p.

    Parameters
    ----------
    p : float
    size : int
        The number of counters.
    seed : int, default=0

    Examples
    --------
    >>> round(StableSketch(1, 4096).update(["a", "b"], [3, -4]).norm())
    7
    """

    def __init__(self, p: float, size: int, *, seed: int = 0) -> None:
        super().__init__(size, seed, p=_checked(p))

    @property
    def p(self) -> float:
        return self._arguments["p"]

    @classmethod
    def from_error(cls, p: float, eps: float, delta: float, *, seed: int = 0) -> Self:
        """The least sketch whose estimates are within 1 +- eps with probability 1 - delta."""
        p, eps, delta = _checked(p), _checks.fraction("eps", eps), _checks.fraction("delta", delta)
        low, high = (_cdf(p, _median(p) * factor ** min(1, 1 / p)) for factor in (1 - eps, 1 + eps))

        def enough(half: int) -> bool:  # The median fails only if most counters lie to one side.
            return sum(special.betainc(half + 1, half + 1, q) for q in (low, 1 - high)) <= delta

        return cls(p, 2 * bisect_left(range(2**40), True, key=enough) + 1, seed=seed)

    def _sums(self, keys: np.ndarray, deltas: np.ndarray) -> np.ndarray:
        from gpujl.backends.cpu.sketches import random_sums

        return random_sums(keys, deltas, self.size, stream_key(self.seed, Stream.STABLE), self.p)

    def norm(self) -> float:
        """The estimate of the p-norm: median |counter| over median |D_p|."""
        return float(np.median(np.abs(self._counters)) / _median(self.p))

    def moment(self) -> float:
        return float(np.float64(self.norm()) ** self.p)
