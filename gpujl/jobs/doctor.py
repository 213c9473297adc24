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
from gpujl.maps import codes as layout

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


def _coded(q: gpujl.Quantizer, x: np.ndarray, backend: str) -> np.ndarray:
    """The CPU's bytes, or nearly: a value at a step may fall to either side."""
    codes, expected = q.encode(x, backend=backend), q.encode(x, backend="cpu")
    if (share := np.mean(codes[:, :-12] != expected[:, :-12])) > 0.002:
        raise RuntimeError(f"{share:.1%} of the bytes differ")
    return layout.floats(codes)[:, ::2]


def _searched(q: gpujl.Quantizer, x: np.ndarray, backend: str) -> np.ndarray:
    return q.search(x[:5], q.encode(x, backend="cpu"), 10, backend=backend)[0]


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
    for kind in gpujl.FJLT, gpujl.SparseJL, gpujl.Rotation, gpujl.Gaussian:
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
    p = gpujl.SparseJL(100, 30)
    yield "sparse of many rows", p, rows(6001, 100), True
    yield "sparse adjoint of many rows", p.adjoint, rows(6001, 30), False
    x = rows(3, 70_001)
    yield "fjlt of wide sparse rows", gpujl.FJLT(70_001, 100), csr_array(x * (x > 3)), False
    yield "rotation of wide rows", gpujl.Rotation(70_001), x, False
    for bits in 1, 2, 4, 8:
        q = gpujl.Quantizer(gpujl.Rotation(768), bits)
        yield f"{bits}-bit codes", partial(_coded, q), rows(37, 768), bits == 4
        yield f"{bits}-bit search", partial(_searched, q), rows(300, 768), False
    q = gpujl.Quantizer(gpujl.FJLT(768, 100), 8)
    yield "codes of fjlt", partial(_coded, q), rows(37, 768), False
    yield "sparse to wide rows", gpujl.SparseJL(300, 70_001, nnz=3), rows(2, 300), False


def check(backend: str, against: str, dtypes: Sequence[Any]) -> Iterator[Outcome]:
    """A failure is a finding like any other, so the checks go on."""
    for name, call, x, each_type in _cases():
        for dtype in dtypes if each_type else dtypes[:1]:
            given, error, began = x.astype(dtype), None, time.perf_counter()
            try:
                got, expected = (call(given, backend=b) for b in (backend, against))
                allowed = _TOLERANCE[min(result_dtype(given.dtype).itemsize, expected.itemsize)]
                got, expected = got.astype(float), expected.astype(float)
                error = float(np.abs(got - expected).max() / np.abs(expected).max())
                fault = None if error <= allowed else f"relative error {error:.2g}"
            except Exception as raised:  # Whatever the driver or the compiler raises.
                fault = f"{type(raised).__name__}: {raised}"
            error = error if error is not None and np.isfinite(error) else None
            yield Outcome(name, given.dtype.name, error, fault, time.perf_counter() - began)
