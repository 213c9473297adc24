"""PyTorch: gpujl's maps as differentiable custom operators, and a module with no weights.

Importing this registers the operators, which a saved ``torch.export`` program needs.
"""

import ctypes
import math
import mmap
import sys
from typing import TYPE_CHECKING, Any

import ml_dtypes
import numpy as np

from gpujl import _checks
from gpujl._threads import limit_threads
from gpujl.backends import door
from gpujl.backends.arrays import Csr, result_dtype
from gpujl.backends.foreign import Foreign
from gpujl.projections.base import Projection, from_bytes, to_bytes
from gpujl.projections.calls import Map
from gpujl.projections.functions import TRANSFORMS, operator_of

if TYPE_CHECKING:
    import torch
else:
    torch = _checks.require("torch", "torch")

__all__ = ["RandomProjection"]

_JOINED = 2**26  # Elements of a list of tensors that are joined at a time.
_NAMES = "float16 float32 float64 bool int8 uint8 int16 uint16 int32 uint32 int64 uint64"
_NUMPY = {getattr(torch, name): np.dtype(name) for name in _NAMES.split()}
_NUMPY[torch.bfloat16] = np.dtype(ml_dtypes.bfloat16)
_RESULT = {kind: getattr(torch, result_dtype(dtype).name) for kind, dtype in _NUMPY.items()}


def _view(t: torch.Tensor) -> Any:
    """The tensor's own memory, as the door takes it."""
    dtype = _NUMPY[t.dtype]
    if not t.is_cuda:
        if not t.is_cpu:
            raise ValueError(
                f"gpujl has no kernels for {t.device}: move the tensor to the CPU or CUDA"
            )
        return (
            (t.view(torch.int16) if t.dtype == torch.bfloat16 else t).detach().numpy().view(dtype)
        )
    if torch.version.hip:
        raise ValueError("gpujl has no kernels for ROCm devices: move the tensor to the CPU")

    def allocate(size: int) -> tuple[int, int, Any]:
        scratch = torch.empty(size, dtype=torch.uint8, device=t.device)
        return scratch.data_ptr(), size, scratch

    strides = tuple(stride * dtype.itemsize for stride in t.stride())
    stream = torch.cuda.current_stream(t.device).cuda_stream or 1
    return Foreign(
        t.data_ptr(), tuple(t.shape), strides, dtype, t, stream, False, t.get_device(), allocate
    )


def _sparse_view(x: torch.Tensor) -> Csr:
    if x.layout == torch.sparse_csr and x.ndim == 2 and x.dense_dim() == 0:
        values, columns, starts = x.values(), x.col_indices(), x.crow_indices()
    else:
        x = (x.to_dense() if x.dense_dim() else x).to_sparse_coo().coalesce()
        *leading, columns = x.indices()
        values, rows = x.values(), torch.zeros_like(columns)
        for index, size in zip(leading, x.shape, strict=False):
            rows = rows * size + index
        starts = torch.searchsorted(
            rows, torch.arange(math.prod(x.shape[:-1]) + 1, device=x.device)
        )
    return Csr(_view(values), _view(columns), _view(starts), x.shape[-1])


def _fill(out: torch.Tensor, x: torch.Tensor, *arguments: Any) -> torch.Tensor:
    method, in_dim, out_dim, seed, nnz, adjoint, backend = arguments
    m = Map(method, in_dim, out_dim, None if seed is None else seed % 2**64, nnz, adjoint)
    with limit_threads(torch.get_num_threads()):
        if x.layout == torch.strided:
            door.apply(operator_of(m), _view(x), _view(out), backend)
        else:
            door.apply(operator_of(m), _sparse_view(x), _view(out.view(-1, m.gives)), backend)
    return out


def _empty(x: torch.Tensor, _: str, in_dim: int, out_dim: int, *rest: Any) -> torch.Tensor:
    shape = (*x.shape[:-1], in_dim if rest[2] else out_dim)
    return torch.empty(shape, dtype=_RESULT[x.dtype], device=x.device)


def _on_huge_pages(t: torch.Tensor) -> torch.Tensor:
    """Ask for them as NumPy does: faulting small pages in takes several times a kernel's time."""
    if t.is_cpu and t.nbytes >= 2**22 and sys.platform == "linux":
        skip = -t.data_ptr() % mmap.PAGESIZE
        span = ctypes.c_void_p(t.data_ptr() + skip), ctypes.c_size_t(t.nbytes - skip)
        ctypes.CDLL(None).madvise(*span, mmap.MADV_HUGEPAGE)
    return t


# The fields of a Map, with the seed as a signed integer. Exported programs store this schema.
_MAP = (
    "str method, SymInt in_dim, SymInt out_dim, SymInt? seed, SymInt? nnz, "
    "bool adjoint, str? backend"
)


def _compute(x: torch.Tensor, *arguments: Any) -> torch.Tensor:
    return _fill(_on_huge_pages(_empty(x, *arguments)), x, *arguments)


_linear = torch.library.custom_op(
    "gpujl::linear", _compute, mutates_args=(), schema=f"(Tensor x, {_MAP}) -> Tensor"
)
# In older versions of torch, custom_op's own wrapper fails on a tensor that has no storage.
for _key in "SparseCPU", "SparseCsrCPU", "SparseCUDA", "SparseCsrCUDA":
    torch.library.impl("gpujl::linear", _key, _compute)


@torch.library.custom_op(
    "gpujl::linear_into", mutates_args=["out"], schema=f"(Tensor(a!) out, Tensor? x, {_MAP}) -> ()"
)
def _linear_into(out: torch.Tensor, x: torch.Tensor | None, *arguments: Any) -> None:
    """With no ``x`` it works in place."""
    _fill(out, out if x is None else x, *arguments)


class _Linear(torch.autograd.Function):
    """The derivatives. ``torch.func`` and forward mode need them as a Function."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: torch.Tensor, *arguments: Any) -> torch.Tensor:
        return _linear(x, *arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: torch.Tensor) -> None:
        ctx.arguments = inputs[1:]

    @staticmethod
    def backward(ctx: Any, grad: torch.Tensor) -> tuple[Any, ...]:
        method, in_dim, out_dim, seed, nnz, adjoint, backend = ctx.arguments
        if method not in TRANSFORMS:
            grad = _call(grad, method, in_dim, out_dim, seed, nnz, not adjoint, backend)
        else:  # H and D are symmetric, so the transpose of H D is D H.
            if method != "signs":
                grad = _call(grad, method, in_dim, in_dim, None, None, False, backend)
            if seed is not None:
                grad = _call(grad, "signs", in_dim, in_dim, seed, None, False, backend)
        return (grad, *[None] * len(ctx.arguments))

    @staticmethod
    def jvp(ctx: Any, tangent: torch.Tensor, *_: Any) -> torch.Tensor:
        return _call(tangent, *ctx.arguments)


def _batched(
    _: Any, axes: tuple[Any, ...], x: torch.Tensor, *arguments: Any
) -> tuple[torch.Tensor, int]:
    return _linear(x.movedim(axes[0], 0), *arguments), 0


_linear.register_fake(_empty)
_linear.register_autograd(_Linear.backward, setup_context=_Linear.setup_context)
_linear.register_vmap(_batched)


def _transformed() -> bool:
    """Whether ``torch.func`` or forward mode is at work outside a compiled graph."""
    if torch.compiler.is_compiling():
        return False
    return (
        torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0
    )


def _call(x: torch.Tensor, *arguments: Any) -> torch.Tensor:
    return (_Linear.apply if _transformed() else _linear)(x, *arguments)


def _joined(m: Map, x: Any, backend: str | None) -> torch.Tensor:
    """The batch axes are the most leading axes that all tensors share and leave ``m.takes``."""
    parts = list(x.values() if isinstance(x, dict) else x)
    if not all(isinstance(part, torch.Tensor) for part in parts):
        raise TypeError("a list or dict of tensors must hold tensors alone")
    for axes in range(min([part.ndim for part in parts]), -1, -1):
        batch, widths = parts[0].shape[:axes], [math.prod(part.shape[axes:]) for part in parts]
        if sum(widths) == m.takes and all(part.shape[:axes] == batch for part in parts):
            break
    else:
        shapes = ", ".join(str(tuple(part.shape)) for part in parts[:8]) + ", ..." * (
            len(parts) > 8
        )
        raise ValueError(f"tensors of shapes {shapes} do not join into rows of {m.takes} columns")
    flat = [
        part.reshape(math.prod(batch), width) for part, width in zip(parts, widths, strict=True)
    ]
    if torch.compiler.is_compiling():  # Cutting the rows would fix their number in the graph.
        pieces: Any = [flat]
    else:
        pieces = zip(*[part.split(max(1, _JOINED // m.takes)) for part in flat], strict=True)
    results = [_apply(m, torch.cat(piece, 1), None, backend) for piece in pieces]
    return torch.cat(results).reshape(*batch, m.gives)


def _apply(m: Map, x: Any, out: Any, backend: str | None) -> torch.Tensor:
    if out is not None and not isinstance(out, torch.Tensor):
        raise TypeError(f"x is a tensor, so out must be one too, not {type(out).__name__}")
    if not isinstance(x, torch.Tensor):
        result = _joined(m, x, backend)
        if out is not None:
            door.check_out(out, tuple(result.shape), result.dtype)
        return result if out is None else out.copy_(result)
    if x.dtype not in _RESULT:
        raise TypeError(f"gpujl takes the four float types, integers and bools, not {x.dtype}")
    shape = door.result_shape(m, tuple(x.shape))
    seed = m.seed - 2**64 if m.seed is not None and m.seed >= 2**63 else m.seed
    arguments = m.method, m.in_dim, m.out_dim, seed, m.nnz, m.adjoint, backend
    if out is None:
        return _call(x, *arguments)
    door.check_out(out, shape, _RESULT[x.dtype])
    if out.device != x.device:
        raise ValueError(f"x is on {x.device}, but out is on {out.device}")
    recorded = torch.is_grad_enabled() and (x.requires_grad or out.requires_grad)
    if recorded or torch.compiler.is_compiling() or _transformed() or x.layout != torch.strided:
        return out.copy_(_call(x, *arguments))  # Autograd knows how to follow a copy.
    _linear_into(out, None if x is out else x, *arguments)
    return out


class RandomProjection(torch.nn.Module):
    """A projection as a layer. It has no weights; its ``state_dict`` carries the projection.

    >>> RandomProjection(gpujl.FJLT(768, 256))(torch.ones(4, 768)).shape
    torch.Size([4, 256])
    """

    def __init__(self, projection: Projection) -> None:
        super().__init__()
        if not isinstance(projection, Projection):
            raise TypeError(
                f"expected a projection, such as gpujl.FJLT(768, 256), not {projection!r}"
            )
        self.projection = projection

    def forward(self, x: Any) -> torch.Tensor:
        return self.projection(x)

    def extra_repr(self) -> str:
        return repr(self.projection)

    def get_extra_state(self) -> torch.Tensor:
        """The saved JSON as a tensor of one fixed size, which every checkpoint format can hold."""
        return torch.tensor(
            list(to_bytes(self.projection).ljust(256)), dtype=torch.uint8, device="cpu"
        )

    def set_extra_state(self, state: torch.Tensor) -> None:
        saved, mine = (
            from_bytes(bytes(state.to(torch.uint8).tolist()), "the state_dict"),
            self.projection,
        )
        if (saved.in_dim, saved.out_dim) != (mine.in_dim, mine.out_dim):
            raise RuntimeError(
                f"size mismatch: the state_dict holds {saved}, but this layer is {mine}"
            )
        self.projection = saved
