"""Tensors as the arrays that back ends take, and running a map on them."""

import math
from functools import partial
from typing import Any

import ml_dtypes
import numpy as np
import torch

from gpujl import _execute, maps
from gpujl._threads import limit_threads
from gpujl.arrays import Csr, DeviceView
from gpujl.arrays.dtypes import result_dtype
from gpujl.maps import LinearMap

_NAMES = "float16 float32 float64 bool int8 uint8 int16 uint16 int32 uint32 int64 uint64"
_NUMPY = {getattr(torch, name): np.dtype(name) for name in _NAMES.split()}
_NUMPY[torch.bfloat16] = np.dtype(ml_dtypes.bfloat16)
RESULT = {kind: getattr(torch, result_dtype(dtype).name) for kind, dtype in _NUMPY.items()}
_SHARED = 2**12  # Elements, from which a call may use several threads.


def _scratch(like: torch.Tensor, size: int) -> DeviceView:
    return _device_view(like.new_empty(size, dtype=torch.uint8))


def _device_view(t: torch.Tensor) -> DeviceView:
    if torch.version.hip:
        raise ValueError("gpujl has no kernels for ROCm devices: move the tensor to the CPU")
    dtype, number = _NUMPY[t.dtype], t.get_device()
    strides = tuple([stride * dtype.itemsize for stride in t.stride()])
    place = torch._C._cuda_getCurrentRawStream(number), number, False, partial(_scratch, t)
    return DeviceView(t.data_ptr(), tuple(t.shape), strides, dtype, t, *place)


def view(t: torch.Tensor) -> Any:
    """The tensor's own memory."""
    if t.is_cuda:
        return _device_view(t)
    if not t.is_cpu:
        raise ValueError(f"gpujl has no kernels for {t.device}: move the tensor to the CPU or CUDA")
    if t.dtype is torch.bfloat16:
        return t.view(torch.int16).numpy().view(_NUMPY[t.dtype])
    return (t.detach() if t.requires_grad else t).numpy()


def _sparse_view(x: torch.Tensor) -> Csr[Any]:
    if x.layout == torch.sparse_csr and x.ndim == 2 and x.dense_dim() == 0:
        values, columns, starts = x.values(), x.col_indices(), x.crow_indices()
    else:
        x = (x.to_dense() if x.dense_dim() else x).to_sparse_coo().coalesce()
        *leading, columns = x.indices()
        values, rows = x.values(), torch.zeros_like(columns)
        for index, size in zip(leading, x.shape, strict=False):
            rows = rows * size + index
        count = math.prod(x.shape[:-1])
        starts = torch.searchsorted(rows, torch.arange(count + 1, device=x.device))
    return Csr(view(values), view(columns), view(starts), tuple(x.shape))


def array_of(x: torch.Tensor) -> Any:
    return view(x) if x.layout is torch.strided else _sparse_view(x)


def empty_result(m: LinearMap, x: torch.Tensor) -> torch.Tensor:
    shape = maps.result_shape(m, x.shape)
    return torch.empty(shape, dtype=torch.uint8 if m.coding else RESULT[x.dtype], device=x.device)


def from_numpy(array: np.ndarray) -> torch.Tensor:
    if array.dtype.kind == "V":
        return torch.from_numpy(array.view(np.int16)).view(torch.bfloat16)
    return torch.from_numpy(array)


def compute(
    m: LinearMap, x: torch.Tensor, out: torch.Tensor | None, backend: str | None
) -> torch.Tensor:
    array = array_of(x)
    if x.is_cuda:
        out = empty_result(m, x) if out is None else out
        _execute.on_device(m, array, array if out is x else view(out), backend)
        return out
    target = None if out is None else view(out)
    if x.numel() + m.in_dim + m.out_dim < _SHARED:
        result = _execute.on_host(m, array, target, backend)
    else:
        with limit_threads(torch.get_num_threads()):
            result = _execute.on_host(m, array, target, backend)
    # NumPy puts a large result on huge pages. Faulting small ones in takes longer than a kernel.
    return from_numpy(result) if out is None else out
