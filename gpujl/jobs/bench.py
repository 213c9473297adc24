"""Timing gpujl and its peers on a few pieces of work."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

import gpujl
from gpujl._threads import limit_blas
from gpujl.jobs import peers


@dataclass(frozen=True)
class Timing:
    work: str
    contender: str
    seconds: float  # The best of the repeats, with the data in place. On a GPU, the device's time.
    input_bytes: int
    host_seconds: float | None  # What a call costs the host, before the device begins.
    transfer_seconds: float | None
    median_error: float | None


def run(size: int, repeats: int) -> Iterator[Timing]:
    """Time ``size`` bytes of float32. Each result is validated first."""
    values = np.random.default_rng(0).standard_normal(size // 4, np.float32)

    def batch(width: int) -> np.ndarray:
        return values[: len(values) // width * width].reshape(-1, width)

    works = {"fwht 4096": peers.for_transform(batch(4096))}
    for p in gpujl.FJLT(768, 256), gpujl.FJLT(4096, 512), gpujl.SparseJL(4096, 512, nnz=8):
        works[f"{p.method} {p.in_dim}->{p.out_dim}"] = peers.for_projection(p, batch(p.in_dim))
    with limit_blas():
        for work, field in works.items():
            for entrant, x in field:
                time.sleep(0.15)  # The threads of BLAS and OpenMP spin for a while after work.
                error = entrant.validate(x)
                seconds, host = map(
                    min, zip(*(entrant.timed() for _ in range(repeats)), strict=True)
                )
                transfer = peers.wall_clock(entrant.transfer) if entrant.transfer else None
                host_seconds = host if entrant.gpu else None
                yield Timing(work, entrant.name, seconds, x.nbytes, host_seconds, transfer, error)
