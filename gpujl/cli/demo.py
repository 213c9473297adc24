"""Project a generated batch, and show the speed and the error. Needs no file or network."""

import argparse
import timeit
from collections.abc import Callable

import numpy as np

import gpujl
from gpujl._threads import limit_blas
from gpujl.cli import common
from gpujl.quality.pairs import pair_products, relative_errors, sample_pairs

_ROWS, _IN_DIM, _OUT_DIM = 20_000, 1536, 256


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_compute_arguments(parser)


def _seconds(call: Callable[[], object]) -> float:
    return min(timeit.repeat(call, number=1, repeat=5))


def run(args: argparse.Namespace) -> None:
    p = gpujl.FJLT(_IN_DIM, _OUT_DIM)
    backend, rng = common.choose_backend(args, p), np.random.default_rng(0)
    print(
        f"Projecting {_ROWS:,} float32 rows with {p}; a first run compiles its kernel.", flush=True
    )
    x = rng.standard_normal((_ROWS, _IN_DIM), np.float32)
    y, matrix = p(x, backend=backend), rng.standard_normal((_IN_DIM, _OUT_DIM), np.float32)
    pairs = sample_pairs(_ROWS, 5000, rng)
    errors = relative_errors(*(pair_products(v, *pairs)[0] for v in (x, y)))
    ours = _seconds(lambda: p(x, out=y, backend=backend))
    with limit_blas():
        dense = _seconds(lambda: np.matmul(x, matrix, out=y))
    common.print_fields(
        {
            "back end": common.describe_backend(backend),
            "gpujl": f"{ours * 1e3:.1f} ms, {_ROWS / ours:,.0f} rows/s, from and to host memory",
            "dense matmul": f"{dense * 1e3:.1f} ms on the CPU, {dense / ours:.1f} times as long",
            "distance error": common.describe_errors(errors),
        }
    )
