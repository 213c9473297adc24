"""gpujl's back ends and their peers, set up to do one piece of work and to be checked."""

import importlib
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import gpujl
from gpujl import _execute, backends
from gpujl.arrays import as_array
from gpujl.backends.cuda import memory, streams
from gpujl.backends.protocol import GpuBackend
from gpujl.projections.base import Projection
from gpujl.quality.pairs import pair_products, relative_errors, sample_pairs

CHECKED_ROWS = 256
Call = Callable[[], Any]


def wall_clock(call: Call) -> float:
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


@dataclass
class Contender:
    name: str
    call: Call  # Returns its result.
    # What its first rows must be, given the input's. None for a peer with a matrix of its own.
    expected: Callable[[np.ndarray], np.ndarray] | None = None
    gpu: GpuBackend | None = None  # The back end on whose device it runs.
    transfer: Call | None = None  # Sends the input to the device and fetches the output.
    computes: bool = True

    def timed(self) -> streams.Seconds:
        return (
            streams.timed(self.gpu, self.call) if self.gpu else streams.Seconds(self.seconds(), 0)
        )

    def seconds(self) -> float:
        return wall_clock(self.call)

    def validate(self, x: Any) -> float | None:
        """Check its first result, and return the median error of squared distances."""
        if not self.computes:
            return None
        few = max(2, 2**22 // x.shape[1]) if isinstance(x, np.ndarray) else CHECKED_ROWS
        x = x[: min(CHECKED_ROWS, few)].copy()
        y: Any = self.call()[: x.shape[0]]
        y = _execute.to_host(as_array(y)) if self.gpu else y
        if self.expected is not None:
            expected = self.expected(x).astype(float)
            tolerance = (0.01 if y.dtype.itemsize == 2 else 1e-4) * np.abs(expected).max()
            if not (np.abs(y - expected) <= tolerance).all():
                raise RuntimeError(f"{self.name} gives a wrong result, so it is not timed")
        if y.shape[1] >= x.shape[1] or x.shape[0] < 2:
            return None
        pairs = sample_pairs(x.shape[0], 2000, np.random.default_rng(0))
        error = np.median(np.abs(relative_errors(*(pair_products(v, *pairs)[0] for v in (x, y)))))
        if self.expected is None and not error < 0.9:
            raise RuntimeError(f"{self.name} does not keep distances, so it is not timed")
        return float(error)


def _peer(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        return None


def in_threads(work: Callable[[Any], Any], parts: list[Any]) -> Call:
    """A peer with one thread of its own, run on a part of the rows by each of ours."""
    pool = ThreadPoolExecutor(len(parts))
    return lambda: list(pool.map(work, parts))[0]  # noqa: RUF015


def memory_pass(name: str, work: Callable[..., Any], *arrays: np.ndarray) -> Contender:
    parts = zip(*(np.array_split(a, gpujl.get_num_threads()) for a in arrays), strict=True)
    return Contender(name, in_threads(lambda part: work(*part), list(parts)), computes=False)


def ours(call: Callable[..., Any], x: Any, out: Any, name: str = "gpujl cpu") -> Contender:
    return Contender(name, lambda: call(x, out=out), partial(call, backend="reference"))


def _ours_on_gpu(name: str, call: Callable[..., Any], x: np.ndarray, out: np.ndarray) -> Contender:
    gpu = backends.gpu(name)
    memory.assign(gpu, there := gpu.empty(x.shape, x.dtype), x)
    result = there if out is x else gpu.empty(out.shape, out.dtype)
    return Contender(
        f"gpujl {name}",
        lambda: call(there.owner, out=result.owner, backend=name),
        partial(call, backend="reference"),
        gpu,
        lambda: (gpu.upload(x), gpu.download(result)),
    )


def _device_copy(x: np.ndarray) -> Contender:
    there = _peer("cupy").asarray(x)
    copy = partial(there.copy().__setitem__, ..., there)
    return Contender("copy on the GPU", copy, gpu=backends.gpu("cupy"), computes=False)


def matmul(matrix: np.ndarray, x: np.ndarray, out: np.ndarray) -> Contender:
    """``x @ matrix``, stored in whichever order is faster here. The caller limits BLAS."""
    orders = np.ascontiguousarray, np.asfortranarray
    calls = [partial(np.matmul, x, order(matrix, x.dtype), out=out) for order in orders]
    fastest = min(calls, key=lambda call: min(wall_clock(call) for _ in range(2)))
    return Contender("NumPy matmul", fastest, lambda rows: rows @ matrix)


def fht_cpu(x: np.ndarray) -> Contender:
    call = partial(_peer("fht_cpu").fht, x, num_threads=gpujl.get_num_threads())
    return Contender("fht_cpu", call, partial(gpujl.fwht, normalize=False, backend="reference"))


def for_transform(x: np.ndarray) -> Iterator[tuple[Contender, np.ndarray]]:
    """Each contender with its input. Those on the CPU work in place, on a copy of their own."""
    yield ours(gpujl.fwht, own := x.copy(), own), own
    if _peer("fht_cpu"):
        yield fht_cpu(own := x.copy()), own
    yield memory_pass("copy", np.copyto, own, x), x
    for name in backends.usable_gpus():
        yield _ours_on_gpu(name, gpujl.fwht, x, x), x
    if "cupy" in backends.usable_gpus():
        gpu = backends.gpu("cupy")
        if peer := _peer("fast_hadamard_transform"):
            tensor = _peer("torch").from_numpy(x).cuda()
            call = partial(peer.hadamard_transform, tensor, x.shape[1] ** -0.5)
            yield Contender(peer.__name__, call, gpujl.fwht, gpu), x
        yield _device_copy(x), x


def for_projection(p: Projection, x: np.ndarray) -> Iterator[tuple[Contender, np.ndarray]]:
    out = np.empty((len(x), p.out_dim), x.dtype)
    matrix = gpujl.Gaussian(p.in_dim, p.out_dim).matrix().T
    yield ours(p, x, out), x
    yield matmul(matrix, x, out), x
    if peer := _peer("sklearn.random_projection"):
        fitted = peer.GaussianRandomProjection(p.out_dim, random_state=0).fit(x[:1])
        yield Contender("scikit-learn Gaussian", partial(fitted.transform, x)), x
    yield memory_pass("copy", np.copyto, np.empty_like(x), x), x
    for name in backends.usable_gpus():
        yield _ours_on_gpu(name, p, x, out), x
    if "cupy" in backends.usable_gpus():
        gpu = backends.gpu("cupy")
        there, stored, result = (_peer("cupy").asarray(a, x.dtype, "C") for a in (x, matrix, out))
        product = partial(_peer("cupy").matmul, there, stored, out=result)
        yield Contender("cuBLAS matmul", product, lambda rows: rows @ matrix, gpu), x
        if peer := _peer("cuml.random_projection"):
            fitted = peer.GaussianRandomProjection(n_components=p.out_dim, random_state=0)
            fitted.fit(there)
            yield Contender("cuML Gaussian", partial(fitted.transform, there), gpu=gpu), x
        yield _device_copy(x), x
