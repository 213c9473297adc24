"""The first station of a call: is ``x`` a framework's, which has an op of its own, or an array?

``torch.compile`` traces this module. It can follow import statements, but not importlib,
and in torch 2.10 not always a look into ``sys.modules``.
"""

from typing import Any

import numpy as np

from gpujl import _execute, maps
from gpujl.arrays import as_array
from gpujl.maps import LinearMap


def is_torch(x: object) -> bool:
    """Whether it is a tensor, or a list or dict of them, or stands for one in torch.fx."""
    if isinstance(x, (list, tuple, dict)) and len(x):
        x = next(iter(x.values() if isinstance(x, dict) else x))
    if not hasattr(type(x), "__torch_function__"):
        return False
    import torch

    return isinstance(x, (torch.Tensor, torch.fx.Proxy))


def is_dask(x: object) -> bool:
    return hasattr(type(x), "__dask_graph__") and hasattr(type(x), "rechunk")


def apply(m: LinearMap, x: Any, out: Any, backend: str | None) -> Any:
    if type(x) is np.ndarray and not x.dtype.hasobject:
        return _execute.on_host(m, x, out, backend)
    if is_torch(x):
        import gpujl.frameworks.torch as torch_op

        return torch_op.apply(m, x, out, backend)
    if is_dask(x):
        import gpujl.frameworks.dask as dask_op

        return dask_op.apply(m, x, out, backend)
    return _execute.apply(m, x, out, backend)


def measured(x: Any) -> tuple[Any, int]:
    """``x`` as an array of some kind, and its width: for maps that take any width."""
    if is_torch(x):
        import gpujl.frameworks.torch as torch_op

        return torch_op.measured(x)
    plain = type(x) is np.ndarray and not x.dtype.hasobject
    x = x if plain or is_dask(x) else as_array(x)
    return x, maps.width_of(x.shape)
