"""The operators that torch traces and differentiates. Each takes its map as plain values.

Exported programs store the operators' names and schemas, so neither may change.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch._C import _AutoDispatchBelowAutograd
from torch._functorch.utils import enable_single_level_autograd_function
from torch.autograd.forward_ad import _set_fwd_grad_enabled
from torch.autograd.function import _SingleLevelFunction

from gpujl import maps
from gpujl.frameworks import torch_tensors
from gpujl.maps import LinearMap

_MAP = (
    "str method, SymInt in_dim, SymInt out_dim, SymInt? seed, SymInt? nnz, "
    "bool adjoint, str? backend"
)
_KEYS = "CompositeExplicitAutograd", "SparseCPU", "SparseCsrCPU", "SparseCUDA", "SparseCsrCUDA"
_library = torch.library.Library("gpujl", "FRAGMENT")
Function = Callable[..., torch.Tensor]


def plain(m: LinearMap, backend: str | None) -> tuple[Any, ...]:
    """The operators' arguments. A seed travels as a signed integer."""
    seed = m.seed - 2**64 if m.seed is not None and m.seed >= 2**63 else m.seed
    return m.method, m.in_dim, m.out_dim, seed, m.nnz, m.adjoint, backend


def _map(values: tuple[Any, ...]) -> LinearMap:
    method, in_dim, out_dim, seed, nnz, adjoint, _ = values
    return LinearMap(method, in_dim, out_dim, None if seed is None else seed % 2**64, nnz, adjoint)


def define_linear(
    name: str, schema: str, run: Function, fake: Function, transposed: Function, batched: Any
) -> Any:
    """An operator that is linear in its first argument, and has no derivative in the others.

    ``torch.library.register_autograd`` knows no forward mode, and a Function around the operator
    is lost in a compiled or exported graph: tangents would silently be zero. So the derivatives
    are registered as torch's own are, to run once at each level of any nested transforms.
    """
    _library.define(f"{name}(Tensor x, {schema}) -> Tensor", tags=[torch.Tag.pt2_compliant_tag])
    operator = getattr(torch.ops.gpujl, name).default

    class Linear(_SingleLevelFunction):
        @staticmethod
        def forward(x: torch.Tensor, keys: Any, arguments: tuple[Any, ...]) -> torch.Tensor:
            below = keys & torch._C._after_autograd_keyset
            # A Function turns both modes off, but the levels below this one need them.
            with torch.enable_grad(), _set_fwd_grad_enabled(True), _AutoDispatchBelowAutograd():
                return operator.redispatch(below, x, *arguments)

        @staticmethod
        def setup_context(ctx: Any, inputs: tuple[Any, ...], output: torch.Tensor) -> None:
            ctx.arguments = inputs[2]

        @staticmethod
        def backward(ctx: Any, grad: torch.Tensor) -> tuple[Any, ...]:
            return transposed(grad, *ctx.arguments), None, None

        @staticmethod
        def jvp(ctx: Any, tangent: torch.Tensor, *_: Any) -> torch.Tensor:
            with _set_fwd_grad_enabled(True):
                return operator(tangent, *ctx.arguments)

    def differentiated(keys: Any, x: torch.Tensor, *arguments: Any) -> torch.Tensor:
        with enable_single_level_autograd_function():
            return Linear.apply(x, keys, arguments)

    for key in _KEYS:
        _library.impl(name, run, key)
    _library.impl(name, differentiated, "Autograd", with_keyset=True)
    torch.library.register_fake(f"gpujl::{name}", fake, lib=_library)
    torch.library.register_vmap(f"gpujl::{name}", batched, lib=_library)
    return operator


def _transposed(grad: torch.Tensor, *values: Any) -> torch.Tensor:
    method, in_dim, out_dim, seed, nnz, adjoint, backend = values
    for m in maps.transposed(LinearMap(method, in_dim, out_dim, seed, nnz, adjoint)):
        grad = linear(grad, m.method, m.in_dim, m.out_dim, m.seed, m.nnz, m.adjoint, backend)
    return grad


linear: Function = define_linear(
    "linear",
    _MAP,
    lambda x, *values: torch_tensors.compute(_map(values), x, None, values[-1]),
    lambda x, *values: torch_tensors.empty_result(LinearMap(*values[:-1]), x),
    _transposed,
    lambda _, axes, x, *values: (linear(x.movedim(axes[0], 0), *values), 0),
)


@torch.library.custom_op(
    "gpujl::linear_into", mutates_args=["out"], schema=f"(Tensor(a!) out, Tensor? x, {_MAP}) -> ()"
)
def linear_into(out: torch.Tensor, x: torch.Tensor | None, *values: Any) -> None:
    """With no ``x`` it works in place."""
    torch_tensors.compute(_map(values), out if x is None else x, out, values[-1])
