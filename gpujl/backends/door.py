"""Where arrays are checked and normalised, once, before a back end sees them."""

import sys
from functools import partial
from typing import Any

import numpy as np

from gpujl import _checks, backends
from gpujl.backends import foreign
from gpujl.backends.arrays import (
    CHUNK,
    Array,
    Csr,
    by_rows,
    extent,
    has_flat_rows,
    result_dtype,
    spans,
)
from gpujl.backends.operators import Operator

_FEW = 2**15  # Elements: less than the CPU would cut into segments or share among threads.


def _is_sparse(x: Any) -> bool:
    return hasattr(x, "tocsr")


def as_array(x: Any) -> Any:
    """``x`` as something with a NumPy ``shape`` and ``dtype``: host, device or sparse."""
    if type(x) is np.ndarray or _is_sparse(x):
        return x
    if foreign.on_device(x):
        return x if isinstance(getattr(x, "dtype", None), np.dtype) else foreign.describe(x)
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
    *_, width = shape
    if isinstance(width, float):  # Dask's NaN.
        raise ValueError("the width of x is unknown: call x.compute_chunk_sizes() first")
    return width


def result_shape(op: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    # Older versions of torch.compile cannot follow the properties ``takes`` and ``gives``.
    takes, gives = (op.out_dim, op.in_dim) if op.adjoint else (op.in_dim, op.out_dim)
    if width_of(shape) != takes:
        name, taker = ("y", "this projection's adjoint") if op.adjoint else ("x", "this projection")
        raise ValueError(f"{name} has {shape[-1]} columns, but {taker} takes {takes}")
    return (*shape[:-1], gives)


def check_out(out: Any, shape: tuple[int, ...], dtype: Any) -> None:
    if tuple(out.shape) != shape:
        raise ValueError(f"out has shape {tuple(out.shape)}, but the result has shape {shape}")
    if out.dtype != dtype and not (
        isinstance(out, np.ndarray) and out.dtype.newbyteorder() == dtype
    ):
        raise TypeError(f"out has dtype {out.dtype}, but the result has dtype {dtype}")


def _check_writable(out: Any, read_only: bool) -> None:
    if read_only:
        raise ValueError("out is read-only")
    if (
        0 in out.strides
        and out.size
        and any(n > 1 and stride == 0 for n, stride in zip(out.shape, out.strides, strict=True))
    ):
        raise ValueError("out is a broadcast view: several results would share one place")


def _directly(op: Operator, x: np.ndarray, out: Any) -> np.ndarray | None:
    """A few plain rows, such as a query, go straight to a kernel that has run before: the general
    way would take several times as long as the kernel. Anything else gives None."""
    kernel, rows = op.tables.get(op.bound_name(x.dtype)), x.size // op.takes
    few = 0 < rows * (op.takes + op.gives) <= _FEW
    if not (kernel and few and x.shape[-1:] == (op.takes,) and x.flags.carray):
        return None
    shape = (*x.shape[:-1], op.gives)
    if out is None:
        out = np.empty(shape, x.dtype)
    elif not (
        type(out) is np.ndarray and out.shape == shape and out.dtype == x.dtype and out.flags.carray
    ) or np.may_share_memory(x, out):
        return None
    if x.ndim == 2:
        kernel(x, out, 0)
    else:
        kernel(x.reshape(rows, -1), out.reshape(rows, -1), 0)
    return out


def apply(op: Operator, x: Any, out: Any, backend: str | None) -> Any:
    """Apply ``op`` to the last axis of what ``as_array`` returned."""
    plain = backend is None and type(x) is np.ndarray
    if plain and (result := _directly(op, x, out)) is not None:
        return result
    shape, dtype = result_shape(op, tuple(x.shape)), result_dtype(x.dtype)
    if type(x) is not np.ndarray:
        x = _to_csr(x) if _is_sparse(x) else x
        if foreign.on_device(x.data if isinstance(x, Csr) else x):
            return _on_device(op, x, out, backend, shape, dtype)
    return _on_host(op, x, out, backend or "cpu", shape, dtype)


def _to_csr(x: Any) -> Csr:
    x = (x if x.ndim == 2 else x.reshape((-1, x.shape[-1]))).tocsr()
    return Csr(x.data, x.indices, x.indptr, x.shape[1])


def _on_host(
    op: Operator, x: Any, out: Any, backend: str, shape: tuple[int, ...], dtype: np.dtype
) -> np.ndarray:
    engine = backends.get(backend)
    if out is None:
        _checks.fits("the result", shape, dtype.itemsize)
        out = target = np.empty(shape, dtype)
    else:
        if not isinstance(out, np.ndarray):
            raise TypeError(
                f"x is on the host, so out must be a NumPy array, not {type(out).__name__}"
            )
        target = np.asarray(out)
        check_out(target, shape, dtype)
        _check_writable(target, not target.flags.writeable)
        if isinstance(x, np.ndarray) and np.may_share_memory(x, target):
            same = x is target or _same_place(x.ctypes.data, x, target.ctypes.data, target)
            x = x if same and op.in_place else x.copy()
    if target.size == 0:
        return out
    if backends.on_gpu(backend):
        run = partial(engine.from_host, partial(_run, op, engine, engine.densify))
    else:
        run = partial(_run, op, engine, _densify)
    # Kernels write native bytes.
    native = target if target.dtype.isnative else target.view(dtype)
    if isinstance(x, Csr) and not has_flat_rows(native):
        run(x, rows := np.empty((x.shape[0], op.gives), dtype))
        native[...] = rows.reshape(shape)
    elif isinstance(x, Csr):
        run(x, native.reshape(-1, op.gives))
    else:
        by_rows(run, x, native)
    if native is not target:
        native.byteswap(inplace=True)
    return out


def _on_device(
    op: Operator, x: Any, out: Any, backend: str | None, shape: tuple[int, ...], dtype: np.dtype
) -> Any:
    parts = [x.data, x.indices, x.indptr] if isinstance(x, Csr) else [x]
    # The library that makes the result: the input's own, or the best one for a stranger.
    home = "numba" if hasattr(x, "__cuda_ndarray__") else backends.best_gpu() or "cupy"
    owner, engine = backends.get(home), backends.get(backend or home)
    if out is None:
        out = owner.empty(parts[0], shape, dtype)
    elif not foreign.on_device(out):
        raise TypeError(f"x is on a GPU, so out must be a device array, not {type(out).__name__}")
    else:
        check_out(described := foreign.describe(out), shape, dtype)
        _check_writable(described, described.read_only)
    if 0 in shape:
        return out
    if backend and not backends.on_gpu(backend):
        host = [owner.download(part) for part in parts]
        x = Csr(host[0], host[1], host[2], x.width) if isinstance(x, Csr) else host[0]
        return owner.upload(_on_host(op, x, None, backend, shape, dtype), out)
    with engine.entered(*parts, out) as (*views, target):
        if isinstance(x, Csr):
            _run(op, engine, engine.densify, Csr(views[0], views[1], views[2], x.width), target)
            return out
        source = views[0]
        here, there = engine.address(source), engine.address(target)
        (low, high), (out_low, out_high) = extent(here, source), extent(there, target)
        overlap = low < out_high and out_low < high
        if overlap and not (op.in_place and _same_place(here, source, there, target)):
            source = engine.copy(source)
        by_rows(partial(getattr(engine, op.kernel), op), source, target)
    return out


def _same_place(here: int, x: Array, there: int, out: Array) -> bool:
    return (here, x.strides, x.dtype.itemsize) == (there, out.strides, out.dtype.itemsize)


def _densify(x: Csr, dtype: np.dtype) -> np.ndarray:
    x, rows = x.trimmed(), np.zeros(x.shape, dtype)
    np.add.at(rows, (x.entry_rows(), x.indices), x.data)
    return rows


def _run(op: Operator, engine: Any, densify: Any, x: Any, out: Array) -> None:
    """Apply ``op`` to 2-D rows that lie where ``engine`` computes."""
    if not isinstance(x, Csr):
        getattr(engine, op.kernel)(op, x, out)
    elif op.takes_csr and not op.adjoint:
        getattr(engine, op.kind + "_csr")(op, x, out)
    else:
        _checks.fits("a dense copy of one sparse row", (x.width,), out.dtype.itemsize)
        for rows in spans(x.shape[0], CHUNK // x.width):
            getattr(engine, op.kernel)(op, densify(x[rows], out.dtype), out[rows])
