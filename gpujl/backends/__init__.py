"""How maps are applied. ``protocol`` says what a back end is; this module finds and chooses one."""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from gpujl import _checks, maps
from gpujl.arrays import Csr, DeviceView, Rows, device
from gpujl.arrays.dtypes import FLOAT32, result_dtype, sum_dtype
from gpujl.arrays.layout import CHUNK, spans
from gpujl.backends import encode
from gpujl.backends.cuda import driver
from gpujl.backends.protocol import Backend, GpuBackend, Unusable
from gpujl.maps import LinearMap

GPU_NAMES = ("cupy", "numba")  # In order of preference.
NAMES = ("reference", "cpu", *GPU_NAMES)

# Staging a value for a GPU takes about as long as this many multiply-adds on each CPU thread.
_STAGING_COST = 64


def check_name(name: str) -> None:
    if name not in NAMES:
        raise ValueError(f"backend must be one of {', '.join(NAMES)}, not {name!r}")


def on_gpu(name: str) -> bool:
    check_name(name)
    return name in GPU_NAMES


def host(name: str) -> Backend[np.ndarray]:
    if name == "reference":
        from gpujl.backends import reference

        return reference
    from gpujl.backends import cpu

    return cpu


def _import_gpu(name: str) -> GpuBackend:
    if name == "cupy":
        from gpujl.backends import cupy

        return cupy
    from gpujl.backends import numba

    return numba


@cache
def _checked_gpu(name: str) -> GpuBackend | Exception:
    try:
        (backend := _import_gpu(name)).check()
    except Exception as error:  # Each library has errors of its own for a missing driver.
        return error
    return backend


def gpu(name: str) -> GpuBackend:
    """The back end of that name, or an error that says why it cannot be used and what to do."""
    if not isinstance(found := _checked_gpu(name), Exception):
        return found
    if isinstance(found, Unusable):
        raise RuntimeError(f"the {name} back end is unusable: {found}") from None
    cause = next(iter(str(found).strip().splitlines()), type(found).__name__)
    install = _checks.install_hint("numba-" * (name == "numba") + driver.fitting_extra())
    if (driver.version() or 0) < 12:
        cure = f"it needs an NVIDIA GPU with driver 525 or later; then {install}"
    else:
        cure = f"check that nvidia-smi lists a GPU, and {install}"
    raise RuntimeError(f"the {name} back end is unusable ({cause}): {cure}") from found


def problem(name: str) -> str | None:
    """Why a back end cannot be used, if it cannot."""
    try:
        if on_gpu(name):
            gpu(name)
    except RuntimeError as error:
        return str(error)
    return None


def usable_gpus() -> list[str]:
    """With no driver, none is even imported."""
    return [name for name in GPU_NAMES if driver.version() and not problem(name)]


def owner_of(x: DeviceView) -> str:
    """The back end of an array's own library, or the best one for another library's array."""
    if "numba" in sys.modules and device.is_numba(x.owner):
        return "numba"
    unusable = isinstance(_checked_gpu("cupy"), Exception)
    return "numba" if unusable and not problem("numba") else "cupy"


def for_host_data(m: LinearMap, sparse: bool, threads: int) -> str:
    """What ``--backend auto`` takes. Every value that goes to a GPU or comes back is copied once by
    the CPU, which is about all that a fast method costs there. So only a product is worth it."""
    work_per_value = m.in_dim * m.out_dim / (m.in_dim + m.out_dim)
    worth_it = maps.FAMILIES[m.method] == "dense" and work_per_value >= _STAGING_COST * threads
    return "cupy" if worth_it and not sparse and driver.version() and not problem("cupy") else "cpu"


def plan(
    backend: Backend[Rows], m: LinearMap, given: np.dtype, sparse: bool
) -> Callable[[Any, Rows], object]:
    if m.coding:
        return _plan_encode(backend, m, given, sparse)
    family = maps.FAMILIES[m.method]
    planner = {
        "signs": backend.plan_signs,
        "fwht": backend.plan_fwht,
        "fjlt": backend.plan_fjlt,
        "sparse_jl": backend.plan_sparse_jl,
        "rotation": backend.plan_rotation,
        "dense": backend.plan_dense,
    }[family]
    if not sparse:
        return planner(m, given) if m.in_dim else lambda x, out: None
    if family == "sparse_jl" and not m.adjoint:
        return backend.plan_sparse_jl_csr(m, given)
    if family == "dense" and not m.adjoint:
        return backend.plan_dense_csr(m, given)
    if family == "fjlt" and not m.adjoint and (direct := backend.plan_fjlt_csr(m, given)):
        return direct
    width, dtype = maps.widths(m)[0], result_dtype(given)
    _checks.fits("a dense copy of one sparse row", (width,), sum_dtype(dtype).itemsize)
    on_dense = planner(m, dtype)

    def run(x: Csr[Rows], out: Rows) -> None:
        for rows in spans(len(x), CHUNK // width):
            on_dense(backend.densify(x[rows], dtype), out[rows])

    return run


def _plan_encode(
    backend: Backend[Any], m: LinearMap, given: np.dtype, sparse: bool
) -> Callable[[Any, Any], object]:
    if not sparse and (fused := backend.plan_fused_encode(m, given)):
        return fused
    project = plan(backend, m._replace(coding=None), FLOAT32, sparse)
    if sparse:
        return encode.plan_csr(m, project, backend.plan_quantize(m))
    return encode.plan(backend.ALGEBRA, m, project, backend.plan_quantize(m))
