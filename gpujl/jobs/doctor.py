"""Checking every family of a back end's kernels against another back end."""

import platform
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from importlib import metadata
from typing import Any

import numpy as np

import gpujl
from gpujl import backends
from gpujl.arrays.dtypes import result_dtype
from gpujl.backends.cuda import driver, memory

_TOLERANCE = {2: 1e-2, 4: 1e-4, 8: 1e-11}  # Of the largest value, by the size of the type.
_PACKAGES = "numpy", "numba", "llvmlite", "scipy", "ml_dtypes", "torch", "cupy", "cuda-", "nvidia-"
Call = Callable[..., Any]


@dataclass(frozen=True)
class Outcome:
    name: str
    dtype: str
    error: float | None  # The largest difference, over the largest value.
    fault: str | None
    seconds: float  # With compiling and transfers: it is no benchmark.


def versions() -> dict[str, Any]:
    installed = {str(d.metadata["Name"]).lower(): d.version for d in metadata.distributions()}
    return {
        "gpujl": gpujl.__version__,
        "python": platform.python_version(),
        "platform": platform.platform(),
        "driver_cuda": driver.version(),
        "packages": {n: v for n, v in sorted(installed.items()) if n.startswith(_PACKAGES)},
    }


def _as_views(call: Call, x: np.ndarray, backend: str) -> np.ndarray:
    """Input and output as misaligned, strided views of device memory."""
    if not backends.on_gpu(backend):
        return call(x[1:, 1:], backend=backend)
    library, result = backends.gpu(backend), call(x[1:, 1:], backend="cpu")
    source, target = library.upload(x), library.upload(np.zeros_like(result.T, order="C"))
    call(source[1:, 1:], out=target.T, backend=backend)
    return memory.fetch(library, target.T)


def _cases() -> Iterator[tuple[str, Call, Any, bool]]:
    """A name, a call, its input, and whether each type has a kernel of its own for it."""
    from scipy.sparse import csr_array

    rng = np.random.default_rng(0)

    def rows(count: int, width: int) -> np.ndarray:
        return rng.standard_normal((count, width), np.float32)

    kind: type[gpujl.Projection]
    p: gpujl.Projection
    yield "signs", partial(gpujl.flip_signs, seed=1), rows(5, 100), True
    for width in 1, 4, 256, 2**15, 2**17:
        yield f"fwht {width}", partial(gpujl.fwht, sign_seed=1), rows(3, width), width > 4
    yield "fwht of 8201 rows", gpujl.fwht, rows(8201, 64), False
    for kind in gpujl.FJLT, gpujl.SparseJL, gpujl.Gaussian:
        p, x = kind(768, 100), rows(37, 768)
        yield p.method, p, x, True
        yield f"{p.method} adjoint", p.adjoint, rows(37, 100), True
        yield f"{p.method} of sparse rows", p, csr_array(x * (x > 1)), False
        yield f"{p.method} of strided views", partial(_as_views, p), rows(38, 769), False
        yield f"{p.method} of an odd width", kind(1001, 7), rows(1, 1001), False
    yield "srht", gpujl.SRHT(768, 100), rows(37, 768), False
    yield "orthogonal", gpujl.Orthogonal(100, 30), rows(37, 100), False
    for kind, out_dim in (gpujl.FJLT, 100), (gpujl.SparseJL, 16), (gpujl.Rademacher, 500):
        p = kind(70_001, out_dim)
        yield f"{p.method} of wide rows", p, rows(2, p.in_dim), kind is not gpujl.Rademacher
        yield f"{p.method} adjoint to wide rows", p.adjoint, rows(2, out_dim), False
    yield "sparse to wide rows", gpujl.SparseJL(300, 70_001, nnz=3), rows(2, 300), False


def check(backend: str, against: str, dtypes: Sequence[Any]) -> Iterator[Outcome]:
    """A failure is a finding like any other, so the checks go on."""
    for name, call, x, each_type in _cases():
        for dtype in dtypes if each_type else dtypes[:1]:
            given, error, began = x.astype(dtype), None, time.perf_counter()
            try:
                got, expected = (call(given, backend=b).astype(float) for b in (backend, against))
                error = float(np.abs(got - expected).max() / np.abs(expected).max())
                allowed = _TOLERANCE[result_dtype(given.dtype).itemsize]
                fault = None if error <= allowed else f"relative error {error:.2g}"
            except Exception as raised:  # Whatever the driver or the compiler raises.
                fault = f"{type(raised).__name__}: {raised}"
            error = error if error is not None and np.isfinite(error) else None
            yield Outcome(name, given.dtype.name, error, fault, time.perf_counter() - began)
