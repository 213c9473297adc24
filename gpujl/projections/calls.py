"""Sending a call to the back ends, or to the adapter of the framework that owns its input."""

import sys
from typing import Any, NamedTuple

import numpy as np

from gpujl.backends import door


class Map(NamedTuple):
    """A linear map as plain values, which a framework can trace, store and send to a worker."""

    method: str  # A projection's, or "signs", "fwht" or "unnormalized fwht".
    in_dim: int
    out_dim: int
    seed: int | None
    nnz: int | None = None
    adjoint: bool = False

    @property
    def takes(self) -> int:
        return self.out_dim if self.adjoint else self.in_dim

    @property
    def gives(self) -> int:
        return self.in_dim if self.adjoint else self.out_dim


def adapter(x: Any) -> Any:
    """The adapter module for ``x``, if any. This is the one place where imports point upward.

    ``torch.compile`` traces this function, and can follow import statements but not importlib.
    """
    if type(x) is np.ndarray:
        return None
    if "torch" in sys.modules:
        parts = list(x.values()) if isinstance(x, dict) else x
        first = parts[0] if isinstance(parts, (list, tuple)) and parts else x
        if isinstance(first, getattr(sys.modules["torch"], "Tensor", ())):
            import gpujl.torch

            return gpujl.torch
    if hasattr(x, "__dask_graph__") and hasattr(x, "map_blocks") and hasattr(x, "rechunk"):
        import gpujl.dask

        return gpujl.dask
    return None


def prepare(x: Any) -> tuple[Any, int]:
    """``x`` as an array of some kind, and its width."""
    if adapter(x) is None:
        x = door.as_array(x)
    elif not hasattr(x, "shape"):
        raise TypeError("only a projection object takes a list or dict of tensors")
    return x, door.width_of(x.shape)
