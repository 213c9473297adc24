"""``scale * H D``, where H has entries +-1, and D is left out if there is no seed."""

import math

from gpujl.maps import LinearMap


def bits(m: LinearMap) -> int:
    """H has ``2**bits`` points: the width, rounded up to a power of two."""
    return (m.in_dim - 1).bit_length()


def scale(m: LinearMap) -> float:
    return 1 / math.sqrt(m.in_dim) if m.method == "fwht" else 1.0
