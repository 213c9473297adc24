"""Checking each family of kernels of a back end against another back end."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import gpujl


def _families(rng: np.random.Generator) -> Iterator[tuple[str, Callable[..., Any], Any]]:
    from scipy.sparse import csr_array

    def rows(count: int, width: int) -> np.ndarray:
        return rng.standard_normal((count, width), np.float32)

    kind: type[gpujl.Projection]
    p: gpujl.Projection
    yield "signs", partial(gpujl.flip_signs, seed=1), rows(5, 100)
    for width in 256, 2**15, 2**17:
        yield f"fwht {width}", partial(gpujl.fwht, sign_seed=1), rows(3, width)
    for kind in gpujl.FJLT, gpujl.SparseJL, gpujl.Gaussian:
        p, x = kind(768, 100), rows(37, 768)
        yield p.method, p, x
        yield f"{p.method} adjoint", p.adjoint, rows(37, 100)
        yield f"{p.method} on sparse rows", p, csr_array(x * (x > 1))
    for kind, out_dim in (gpujl.FJLT, 100), (gpujl.SparseJL, 16), (gpujl.Rademacher, 500):
        p = kind(70_001, out_dim)
        yield f"{p.method} on wide rows", p, rows(2, p.in_dim)


def check(backend: str, against: str, dtypes: list[Any]) -> Iterator[tuple[str, str | None]]:
    """The name of each check, and what is wrong, if anything is."""
    for name, call, x in _families(np.random.default_rng(0)):
        for dtype in dtypes if isinstance(x, np.ndarray) else [np.float32]:
            given, label = x.astype(dtype), f"{name}, {np.dtype(dtype).name}"
            expected = call(given, backend=against).astype(float)
            try:
                got = call(given, backend=backend)
            except Exception as error:  # Whatever the driver or the compiler raises is the finding.
                yield label, f"{type(error).__name__}: {error}"
                continue
            error_size = np.abs(got.astype(float) - expected).max() / np.abs(expected).max()
            allowed = {2: 1e-2, 4: 1e-4, 8: 1e-12}[got.itemsize]
            yield label, None if error_size <= allowed else f"relative error {error_size:.2g}"
