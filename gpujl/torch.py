"""PyTorch: a projection as a module with no weights.

Importing this registers the operators, which a saved ``torch.export`` program needs.
"""

from contextlib import suppress
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from gpujl import _checks, _legacy
from gpujl.projections.base import Projection, from_bytes, to_bytes

if TYPE_CHECKING:
    import torch
else:
    torch = _checks.require("torch", "torch")
from gpujl.frameworks import torch_ops

__all__ = ["RandomProjection"]

_STATE_BYTES = 256


def _state(projection: Projection) -> torch.Tensor:
    """The bits of the saved JSON, as +1 and -1. Averaging, scaling and casting keep their signs."""
    bits = np.unpackbits(np.frombuffer(to_bytes(projection).ljust(_STATE_BYTES), np.uint8))
    return torch.tensor(np.float32(2) * bits - 1, device="cpu")


_parsed = lru_cache(64)(from_bytes)


def _projection(state: torch.Tensor) -> Projection:
    values = state.detach().to("cpu", torch.float64).numpy()
    if (saved := _legacy.bytes_of_torch_state(values)) is None:
        if not np.abs(values).min() > 0.95 * np.abs(values).max():
            raise RuntimeError(
                "the state_dict holds no one projection: it was zeroed, or it is an average of "
                "layers with different projections, whose outputs cannot be mixed"
            )
        saved = np.packbits(values > 0).tobytes()
    return _parsed(saved, "the state_dict")


def _by_state(x: torch.Tensor, state: torch.Tensor, *sizes: Any) -> torch.Tensor:
    if state.ndim > 1:
        return torch.stack([_by_state(*pair, *sizes) for pair in zip(x, state, strict=True)])
    return _projection(state).adjoint(x) if sizes[2] else _projection(state)(x)


def _batched(info: Any, axes: tuple[Any, ...], *arguments: Any) -> tuple[torch.Tensor, int]:
    x, state = (
        t.expand(info.batch_size, *t.shape) if axis is None else t.movedim(axis, 0)
        for t, axis in zip(arguments[:2], axes, strict=False)
    )
    return _linear_by_state(x, state, *arguments[2:]), 0


# For layers stacked by ``torch.func.stack_module_state``, each with a projection of its own.
_linear_by_state: torch_ops.Function = torch_ops.define_linear(
    "linear_by_state",
    "Tensor state, SymInt takes, SymInt gives, bool adjoint",
    _by_state,
    lambda x, state, takes, gives, adjoint: x.new_empty((*x.shape[:-1], gives)),
    lambda x, state, takes, gives, adjoint: _linear_by_state(x, state, gives, takes, not adjoint),
    _batched,
)


class _Scripted(torch.nn.Module):
    """What TorchScript compiles in the place of a ``RandomProjection``."""

    def __init__(self, projection: Projection) -> None:
        super().__init__()
        self.method, self.in_dim, self.out_dim, self.seed, self.nnz, *_ = torch_ops.plain(
            projection._map, None
        )

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return torch.ops.gpujl.linear(
            x, self.method, self.in_dim, self.out_dim, self.seed, self.nnz, False, None
        )


class RandomProjection(torch.nn.Module):
    """A projection as a layer. It has no weights; its ``state_dict`` carries the projection.

    Parameters
    ----------
    projection : gpujl.Projection

    Examples
    --------
    >>> RandomProjection(gpujl.FJLT(768, 256))(torch.ones(4, 768)).shape
    torch.Size([4, 256])
    """

    def __init__(self, projection: Projection) -> None:
        super().__init__()
        self.projection = projection

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "projection" and not isinstance(value, Projection):
            raise TypeError(f"expected a projection, such as gpujl.FJLT(768, 256), not {value!r}")
        super().__setattr__(name, value)
        if name == "projection":
            self._set_buffer()

    def _set_buffer(self) -> None:
        """``stack_module_state`` sees only parameters and buffers, so one holds the projection."""
        state = _state(self.projection)
        state = state.to(self._buffers.get("_stacked", state))
        self.register_buffer("_stacked", state, persistent=False)
        self._own = [state]

    def _apply(self, *args: Any, **options: Any) -> Self:
        super()._apply(*args, **options)
        self._set_buffer()  # ``to_empty`` drops its values.
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._set_buffer()

    def __prepare_scriptable__(self) -> torch.nn.Module:
        return _Scripted(self.projection)

    def forward(self, x: Any) -> torch.Tensor:
        """Project the last axis of a tensor, or a list or dict of tensors."""
        p, state = self.projection, self._buffers["_stacked"]
        if state is self._own[0]:
            return p(x)
        if not torch._C._are_functorch_transforms_active():
            return self._lent(state)(x)
        if isinstance(x, torch.Tensor):
            return _linear_by_state(x, state, p.in_dim, p.out_dim, False)
        if torch._C._functorch.is_batchedtensor(state):
            raise TypeError("stacked layers take one tensor, not a list or dict of them")
        return p(x)

    def _lent(self, state: torch.Tensor) -> Projection:
        """``functional_call`` may put in another layer's buffer. Loaders put in a copy, or junk."""
        if (
            torch.compiler.is_compiling()
            or torch.jit.is_tracing()
            or type(state) is not torch.Tensor
        ):
            return self.projection
        with suppress(RuntimeError, ValueError):
            if (lent := _projection(state)) != self.projection:
                return lent
        self._own[0] = state
        return self.projection

    def extra_repr(self) -> str:
        return repr(self.projection)

    def get_extra_state(self) -> torch.Tensor:
        """The projection as a tensor of one fixed size, which every checkpoint format can hold."""
        return _state(self.projection)

    def set_extra_state(self, state: torch.Tensor) -> None:
        saved, mine = _projection(state), self.projection
        if (saved.in_dim, saved.out_dim) != (mine.in_dim, mine.out_dim):
            raise RuntimeError(
                f"size mismatch: the state_dict holds {saved}, but this layer is {mine}"
            )
        self.projection = saved
