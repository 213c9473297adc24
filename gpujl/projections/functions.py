"""The transforms that need no object."""

import math
from typing import Any

from gpujl import _checks
from gpujl._random import Stream, stream_key
from gpujl.backends import door
from gpujl.backends.operators import Hadamard, Signs
from gpujl.projections.base import create


def fwht(
    x: Any,
    *,
    sign_seed: int | None = None,
    normalize: bool = True,
    out: Any = None,
    backend: str | None = None,
) -> Any:
    """The Walsh-Hadamard transform of the last axis, in natural (Sylvester) order.

    It is orthonormal, and so its own inverse, unless ``normalize=False``. ``out=x`` works in
    place. ``sign_seed=s`` applies ``flip_signs(x, s)`` first, in the same pass.

    >>> fwht([1, 0, 1, 0, 0, 1, 1, 0], normalize=False).tolist()
    [4.0, 2.0, 0.0, -2.0, 0.0, 2.0, 0.0, 2.0]
    """
    x = door.as_array(x)
    width = door.width_of(x.shape)
    if width == 0 or width & (width - 1):
        raise ValueError(
            f"x has {width} columns, but fwht needs a power of two: pad it with zeros to "
            f"{1 << max(0, width - 1).bit_length()}, or use FJLT or SRHT, which take any width"
        )
    key = None if sign_seed is None else stream_key(_checks.seed(sign_seed, "sign_seed"), Stream.SIGNS)
    scale = 1 / math.sqrt(width) if normalize else 1.0
    return door.apply(Hadamard(in_dim=width, out_dim=width, scale=scale, key=key), x, out, backend)


def flip_signs(x: Any, seed: int, *, out: Any = None, backend: str | None = None) -> Any:
    """Multiply each column by a random sign: the ``D`` of FJLT and SRHT with that seed."""
    x = door.as_array(x)
    width = door.width_of(x.shape)
    key = stream_key(_checks.seed(seed), Stream.SIGNS)
    return door.apply(Signs(in_dim=width, out_dim=width, key=key), x, out, backend)


def project(
    x: Any, out_dim: int, *, method: str = "fjlt", seed: int = 0, backend: str | None = None
) -> Any:
    """Project the last axis of ``x`` to ``out_dim``. Equal arguments give the same matrix."""
    x = door.as_array(x)
    return create(method, door.width_of(x.shape), out_dim, seed)(x, backend=backend)
