"""Facts about strided arrays that hold on the host and on a device alike."""

import math
from collections.abc import Callable, Iterator
from typing import Any, Protocol, Self, TypeVar

import numpy as np

CHUNK = 2**22  # Elements copied at a time where a layout or type needs a copy.
STEP = 2**34  # Multiply-adds in one call of BLAS, which Ctrl-C cannot interrupt.


class Strided(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def strides(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype: ...
    def __getitem__(self, index: Any, /) -> Any: ...
    def reshape(self, shape: tuple[int, ...], /) -> Self: ...


S = TypeVar("S", bound=Strided)


def spans(total: int, step: int) -> Iterator[slice]:
    step = max(1, step)
    return (slice(start, min(start + step, total)) for start in range(0, total, step))


def by_rows(run: Callable[[S, S], object], x: S, out: S) -> None:
    """Call ``run`` on 2-D views: flatten the leading axes, or walk along the shortest."""
    *leading, width = x.shape
    if len(leading) <= 1 or (has_flat_rows(x) and has_flat_rows(out)):
        rows = math.prod(leading)
        run(x.reshape((rows, width)), out.reshape((rows, out.shape[-1])))
        return
    axis = leading.index(min(leading))
    for i in range(leading[axis]):
        index = (slice(None),) * axis + (i,)
        by_rows(run, x[index], out[index])


def has_flat_rows(a: Strided) -> bool:
    """Whether ``a.reshape(-1, width)`` is a view."""
    axes = [(n, stride) for n, stride in zip(a.shape[:-1], a.strides[:-1], strict=True) if n > 1]
    return all(axes[i - 1][1] == math.prod(axes[i]) for i in range(1, len(axes)))


def is_broadcast(a: Strided) -> bool:
    """Whether several of its elements share one place."""
    if 0 not in a.strides or 0 in a.shape:
        return False
    return any(n > 1 and stride == 0 for n, stride in zip(a.shape, a.strides, strict=True))
