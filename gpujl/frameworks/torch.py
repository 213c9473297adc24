"""PyTorch: ``p(tensor)`` leads here. ``torch.compile`` traces this module."""

import sys
from typing import Any

import numpy as np
import torch
from torch.autograd import forward_ad
from torch.nn.utils.rnn import PackedSequence

from gpujl import _execute, maps
from gpujl.frameworks import torch_ops, torch_parts, torch_tensors
from gpujl.frameworks.torch_tensors import RESULT
from gpujl.maps import LinearMap

ONNX_ENTRIES = 2**27  # Of a matrix in an ONNX file, which holds at most 2 GiB.


def _recorded(x: torch.Tensor) -> bool:
    """Whether anything in torch is following what happens to ``x``, and so must see an operator."""
    return (
        torch.compiler.is_compiling()
        or type(x) is not torch.Tensor
        or (x.requires_grad and torch.is_grad_enabled())
        or forward_ad._current_level >= 0
        or torch._C._are_functorch_transforms_active()
        or torch._C._len_torch_dispatch_stack() > 0
        or torch._C._is_torch_function_mode_enabled()
        or torch._C._is_tracing()
        or x.is_meta
        or x.is_neg()
    )


def _exporting_onnx() -> bool:
    return "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


# As ``assume_constant_result`` would mark it, after importing all of Dynamo, which answers False.
_exporting_onnx._dynamo_marked_constant = True  # type: ignore[attr-defined]


def _as_product(m: LinearMap, x: torch.Tensor) -> torch.Tensor:
    """ONNX has no such operator, so its graph gets the matrix."""
    if m.in_dim * m.out_dim > ONNX_ENTRIES:
        raise ValueError(
            f"ONNX needs {m.method} as a stored matrix, but {m.in_dim} x {m.out_dim} is over the "
            f"limit of {ONNX_ENTRIES:,} entries: export the rest of the model without it"
        )
    dtype = torch.promote_types(RESULT[x.dtype], torch.float32)
    flipped = maps.widths(m)[0] > maps.widths(m)[1]  # Then the transpose's identity is smaller.
    matrix = np.eye(min(m.in_dim, m.out_dim), dtype=f"f{dtype.itemsize}")
    for step in maps.transposed(m) if flipped else [m]:
        # The exporter replaces some builtins, which Numba could then neither load nor compile.
        matrix = _execute.on_host(step, matrix, None, "reference")
    weights = torch.from_numpy(np.ascontiguousarray(matrix.T if flipped else matrix))
    return (x.to(dtype) @ weights.to(x.device)).to(RESULT[x.dtype])


def _of_tensor(m: LinearMap, x: torch.Tensor, backend: str | None) -> torch.Tensor:
    if x.dtype not in RESULT:
        raise TypeError(f"gpujl takes the four float types, integers and bools, not {x.dtype}")
    if x.is_nested:
        return _of_nested(m, x, backend)
    if x.is_mkldnn:
        raise TypeError("gpujl takes no MKL-DNN tensors: call x.to_dense() first")
    if m.coding is not None:  # Codes have no derivative, and so no operator.
        run = torch_tensors.compute
        run = torch.compiler.disable(run) if torch.compiler.is_compiling() else run
        return run(m, x.detach(), None, backend)
    if not _recorded(x):
        return torch_tensors.compute(m, x, None, backend)
    if type(x).__name__ in ("MaskedTensor", "DTensor"):
        cure = "x.to_tensor(value)" if type(x).__name__ == "MaskedTensor" else "x.to_local()"
        raise TypeError(f"gpujl takes no {type(x).__name__}: project {cure}")
    if _exporting_onnx():
        return _as_product(m, x)
    if not torch.jit.is_tracing():  # There a shape is made of tensors. The operator checks too.
        maps.result_shape(m, x.shape)
    return torch_ops.linear(x, *torch_ops.plain(m, backend))


def _of_nested(m: LinearMap, x: torch.Tensor, backend: str | None) -> torch.Tensor:
    if x.layout != torch.jagged:
        return torch.nested.as_nested_tensor([_of_tensor(m, part, backend) for part in x.unbind()])
    if x._ragged_idx == x.ndim - 1:
        raise ValueError("the last axis of this nested tensor is ragged, but vectors lie on it")
    values = _of_tensor(m, x.values(), backend)
    return torch.nested.nested_tensor_from_jagged(values, x.offsets(), x.lengths(), x._ragged_idx)


def measured(x: Any) -> tuple[torch.Tensor, int]:
    """A tensor and its width. A map that takes any width can only read a list as rows."""
    if isinstance(x, (dict, PackedSequence, torch.fx.Proxy)):
        raise TypeError(
            f"only a projection object, which knows its width, takes a {type(x).__name__}"
        )
    x = x if isinstance(x, torch.Tensor) else torch_parts.stacked(x)
    width = x.size(-1) if x.ndim else maps.width_of(())
    return x, int(width) if torch.jit.is_tracing() else width


def apply(m: LinearMap, x: Any, out: Any, backend: str | None) -> Any:
    if out is not None:
        return _into(m, x, out, backend)
    if isinstance(x, torch.Tensor):
        return _of_tensor(m, x, backend)
    if isinstance(x, torch.fx.Proxy):
        return torch_ops.linear(x, *torch_ops.plain(m, backend))
    if isinstance(x, PackedSequence):
        return x._replace(data=_of_tensor(m, x.data, backend))
    return torch_parts.apply(m, x, backend, lambda m, t: _of_tensor(m, t, backend), _recorded)


def _into(m: LinearMap, x: Any, out: Any, backend: str | None) -> torch.Tensor:
    if not isinstance(out, torch.Tensor):
        raise TypeError(f"x is a tensor, so out must be one too, not {type(out).__name__}")
    if isinstance(x, torch.Tensor) and out.device != x.device:
        raise ValueError(f"x is on {x.device}, but out is on {out.device}")
    plain = isinstance(x, torch.Tensor) and x.layout == torch.strided and x.dtype in RESULT
    if plain and not (_recorded(x) or _recorded(out) or x.is_nested):
        _execute.check_out(out, maps.result_shape(m, x.shape), RESULT[x.dtype])
        torch_ops.linear_into(out, None if x is out else x, *torch_ops.plain(m, backend))
        return out
    result = apply(m, x, None, backend)
    _execute.check_out(out, tuple(result.shape), result.dtype)
    return out.copy_(result)  # Autograd knows how to follow a copy.
