"""log, exp and sin without branches or calls, so that loops over them vectorise.

Each is a truncated Taylor series, good to a few units in the last place of a float64.
"""

import math

import numpy as np

from gpujl.backends.cpu.jit import inlined

_LOG = tuple(2 / (2 * n + 1) for n in range(12))
_EXP = tuple(1 / math.factorial(n) for n in range(14))
_SIN = tuple((-1) ** n * math.pi ** (2 * n + 1) / math.factorial(2 * n + 1) for n in range(12))
_LN2 = math.log(2)
_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.int64)
_ROUNDER = 1.5 * 2.0**52  # Adding it leaves the nearest integer in the low bits.


@inlined
def _series(x: float, c: tuple[float, ...]) -> float:
    """The first 12 terms, by Estrin's scheme, whose chains of dependent steps are short."""
    x2 = x * x
    x4 = x2 * x2
    low = (c[0] + c[1] * x) + (c[2] + c[3] * x) * x2
    middle = (c[4] + c[5] * x) + (c[6] + c[7] * x) * x2
    high = (c[8] + c[9] * x) + (c[10] + c[11] * x) * x2
    return low + (middle + high * x4) * x4


_EXP_TAIL = _EXP[2:]


@inlined
def log(x: float) -> float:
    """For positive, normal x."""
    bits = np.float64(x).view(np.int64)
    power = (bits - _ROOT_HALF) >> 52
    m = np.int64(bits - (power << 52)).view(np.float64)
    s = (m - 1) / (m + 1)
    return np.float64(np.int32(power)) * _LN2 + s * _series(s * s, _LOG)


@inlined
def exp(x: float) -> float:
    """For |x| < 700."""
    shifted = x * (1 / _LN2) + _ROUNDER
    r = x - (shifted - _ROUNDER) * _LN2
    power = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return power * (1 + r + r * r * _series(r, _EXP_TAIL))


@inlined
def sinpi(t: float) -> float:
    """sin(pi t), for |t| <= 1/2."""
    return t * _series(t * t, _SIN)


@inlined
def uniforms(bits: np.uint64) -> tuple[float, float]:
    """From a word: u in (0, 1) and t in (-1/2, 1/2)."""
    high, low = np.float64(np.uint32(bits >> np.uint64(32))), np.float64(np.uint32(bits))
    return (high + 0.5) * 2.0**-32, (low + 0.5) * 2.0**-32 - 0.5


@inlined
def gaussian(bits: np.uint64) -> float:
    u, t = uniforms(bits)
    return np.sqrt(-2 * log(u)) * sinpi(t)
