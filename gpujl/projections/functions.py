"""The transforms that need no object."""

import math
from typing import Any

from gpujl import _checks
from gpujl._random import Stream, stream_key
from gpujl.backends import door
from gpujl.backends.operators import Hadamard, Operator, Signs
from gpujl.projections.base import check, create, method_named
from gpujl.projections.calls import Map, adapter, prepare

TRANSFORMS = ("signs", "fwht", "unnormalized fwht")


def operator_of(m: Map) -> Operator:
    """The transforms are taken as they are: the adjoint of a signed one is two maps."""
    if m.method not in TRANSFORMS:
        operator = create(m.method, m.in_dim, m.out_dim, m.seed or 0, m.nnz)._operator
        return operator.transposed if m.adjoint else operator
    if m.method == "signs":
        return Signs(in_dim=m.in_dim, out_dim=m.in_dim, key=stream_key(m.seed, Stream.SIGNS))
    key = None if m.seed is None else stream_key(m.seed, Stream.SIGNS)
    scale = 1 / math.sqrt(m.in_dim) if m.method == "fwht" else 1.0
    return Hadamard(in_dim=m.in_dim, out_dim=m.in_dim, scale=scale, key=key)


def _apply(m: Map, x: Any, out: Any, backend: str | None) -> Any:
    if (framework := adapter(x)) is not None:
        return framework._apply(m, x, out, backend)
    return door.apply(operator_of(m), x, out, backend)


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
    x, width = prepare(x)
    if width == 0 or width & (width - 1):
        raise ValueError(
            f"x has {width} columns, but fwht needs a power of two: pad it with zeros to "
            f"{1 << max(0, width - 1).bit_length()}, or use FJLT or SRHT, which take any width"
        )
    seed = None if sign_seed is None else _checks.seed(sign_seed, "sign_seed")
    return _apply(
        Map("fwht" if normalize else "unnormalized fwht", width, width, seed), x, out, backend
    )


def flip_signs(x: Any, seed: int, *, out: Any = None, backend: str | None = None) -> Any:
    """Multiply each column by a random sign: the ``D`` of FJLT and SRHT with that seed."""
    x, width = prepare(x)
    return _apply(Map("signs", width, width, _checks.seed(seed)), x, out, backend)


def project(
    x: Any, out_dim: int, *, method: str = "fjlt", seed: int = 0, backend: str | None = None
) -> Any:
    """Project the last axis of ``x`` to ``out_dim``. Equal arguments give the same matrix."""
    x, width = prepare(x)
    return _apply(Map(method, *check(method_named(method), width, out_dim, seed)), x, None, backend)
