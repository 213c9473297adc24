"""Types for users' editors: what kind of array goes in decides what kind comes out."""

from collections.abc import Sequence
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray


class _Tensor(Protocol):
    def requires_grad_(self, mode: bool = ..., /) -> Any: ...


class _DeviceArray(Protocol):
    @property
    def __cuda_array_interface__(self) -> dict[str, Any]: ...


class _SparseArray(Protocol):
    def toarray(self) -> np.ndarray: ...


Floats = NDArray[np.floating[Any]]
OwnKind = TypeVar("OwnKind", bound=_Tensor | _DeviceArray)
HostInput = np.ndarray | _SparseArray | Sequence[float] | Sequence[Sequence[float]]
