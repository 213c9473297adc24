"""Where arrays are checked and normalised, once, before a back end sees them."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gpujl import _checks, backends
from gpujl.backends.arrays import (
    CHUNK,
    Array,
    Csr,
    has_flat_rows,
    result_dtype,
    spans,
)
from gpujl.backends.operators import Operator

Rows = Callable[[Array, Array], None]  # Fills 2-D ``out`` from 2-D ``x``.


def _is_sparse(x: Any) -> bool:
    return hasattr(x, "tocsr")


def as_array(x: Any) -> Any:
    """``x`` itself if it is sparse, else as a NumPy array."""
    if type(x) is np.ndarray or _is_sparse(x):
        return x
    if isinstance(x, np.ma.MaskedArray) and np.ma.is_masked(x):
        raise ValueError("x has masked entries: fill them first, with x.filled(value)")
    array = np.asarray(x)
    if array.dtype == object and "pandas" in sys.modules and hasattr(x, "to_numpy"):
        # pandas falls back on objects for bools beside numbers, and for its nullable types.
        kinds = {getattr(dtype, "kind", "O") for dtype in np.atleast_1d(x.dtypes)}
        if kinds <= set("biuf"):
            return x.to_numpy(np.float64, na_value=np.nan)
    return array


def width_of(shape: tuple[int, ...]) -> int:
    if len(shape) == 0:
        raise ValueError("x is a scalar, but it needs at least one axis: vectors lie on the last")
    return shape[-1]


def result_shape(op: Operator, shape: tuple[int, ...]) -> tuple[int, ...]:
    if width_of(shape) != op.takes:
        name, taker = ("y", "this projection's adjoint") if op.adjoint else ("x", "this projection")
        raise ValueError(f"{name} has {shape[-1]} columns, but {taker} takes {op.takes}")
    return (*shape[:-1], op.gives)


def check_out(out: Any, shape: tuple[int, ...], dtype: Any) -> None:
    if tuple(out.shape) != shape:
        raise ValueError(f"out has shape {tuple(out.shape)}, but the result has shape {shape}")
    if out.dtype != dtype:
        raise TypeError(f"out has dtype {out.dtype}, but the result has dtype {dtype}")


def apply(op: Operator, x: Any, out: Any, backend: str | None) -> Any:
    """Apply ``op`` to the last axis of what ``as_array`` returned."""
    shape, dtype = result_shape(op, x.shape), result_dtype(x.dtype)
    engine = backends.get(backend or "cpu")
    if out is None:
        _checks.fits("the result", shape, dtype.itemsize)
        out = target = np.empty(shape, dtype)
    else:
        target = _host_out(out, shape, dtype)
        if not _is_sparse(x) and np.may_share_memory(x, target) and not _in_place(op, x, target):
            x = x.copy()
    if target.size:
        if _is_sparse(x):
            _sparse(op, engine, _to_csr(x), target)
        else:
            _by_rows(partial(getattr(engine, op.kernel), op), x, target)
        if target.dtype != out.dtype:
            target.byteswap(inplace=True)
    return out


def _host_out(out: Any, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    if not isinstance(out, np.ndarray):
        raise TypeError(f"x is on the host, so out must be a NumPy array, not {type(out).__name__}")
    if not out.flags.writeable:
        raise ValueError("out is read-only")
    target = np.asarray(out)
    if not target.dtype.isnative:
        target = target.view(target.dtype.newbyteorder("="))
    check_out(target, shape, dtype)
    if 0 in target.strides and target.size and any(
        n > 1 and stride == 0 for n, stride in zip(shape, target.strides, strict=True)
    ):
        raise ValueError("out is a broadcast view: several results would share one place")
    return target


def _in_place(op: Operator, x: np.ndarray, out: np.ndarray) -> bool:
    return op.in_place and (
        x is out or (x.ctypes.data, x.strides, x.itemsize) == (out.ctypes.data, out.strides, out.itemsize)
    )


def _by_rows(run: Rows, x: Array, out: Array) -> None:
    """Flatten the leading axes, or walk along the shortest where that would need a copy."""
    if x.ndim == 2:
        run(x, out)
    elif has_flat_rows(x) and has_flat_rows(out):
        run(x.reshape(-1, x.shape[-1]), out.reshape(-1, out.shape[-1]))
    else:
        axis = min(range(x.ndim - 1), key=lambda axis: x.shape[axis])
        for i in range(x.shape[axis]):
            index = (slice(None),) * axis + (i,)
            _by_rows(run, x[index], out[index])


def _to_csr(x: Any) -> Csr:
    x = (x if x.ndim == 2 else x.reshape(-1, x.shape[-1])).tocsr()
    return Csr(x.data, x.indices, x.indptr, x.shape[1])


def _sparse(op: Operator, engine: Any, x: Csr, out: np.ndarray) -> None:
    rows = out.reshape(-1, op.gives)
    if op.takes_csr and not op.adjoint:
        getattr(engine, op.kind + "_csr")(op, x, rows)
    else:
        _checks.fits("a dense copy of one row", (x.width,), out.itemsize)
        for part in spans(len(rows), CHUNK // x.width):
            entries = x[part].trimmed()
            dense = np.zeros(entries.shape, out.dtype)
            np.add.at(dense, (entries.entry_rows(), entries.indices), entries.data)
            getattr(engine, op.kernel)(op, dense, rows[part])
    if not has_flat_rows(out):
        out[...] = rows.reshape(out.shape)
