"""Projecting one file into another, a chunk at a time."""

import gzip
import time
from collections.abc import Callable, Iterator
from contextlib import closing, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpujl import _storage, formats
from gpujl._threads import one_ahead
from gpujl.arrays.dtypes import result_dtype
from gpujl.formats.base import Chunk, Format, Options, Output
from gpujl.projections.base import Projection, to_bytes
from gpujl.quality.audit import finite_rows
from gpujl.quality.pairs import pair_products, relative_errors, sample_pairs

_SAMPLED_ELEMENTS = 2**20  # Compared in the first chunk; later chunks get ever fewer pairs.
_CHECKED_ROWS = 8


@dataclass(frozen=True)
class Job:
    """Everything that decides the output, small enough to send to a worker."""

    projection: Projection
    options: Options
    backend: str
    dtype: str | None = None


@dataclass
class Summary:
    rows: int = 0
    seconds: float = 0.0
    null: int = 0
    not_finite: int = 0
    overflowed: int = 0
    errors: list[float] = field(default_factory=list)  # Relative, of sampled squared distances.

    def __add__(self, other: "Summary") -> "Summary":
        return Summary(*(mine + vars(other)[name] for name, mine in vars(self).items()))


def sidecar(output: Path) -> Path:
    return output.with_name(output.name + ".gpujl.json")


def _output_dtype(name: str | None, given: np.dtype) -> np.dtype:
    if name == "bfloat16":
        import ml_dtypes

        return np.dtype(ml_dtypes.bfloat16)
    return np.dtype(name) if name else result_dtype(given)


class _Run:
    """Projects chunks and keeps the tally."""

    def __init__(self, job: Job, source: Format, advance: Callable[[int], object]) -> None:
        self.job, self.source, self.advance = job, source, advance
        self.dtypes = {key: _output_dtype(job.dtype, given) for key, given in source.dtypes.items()}
        self.summary = Summary()
        self.rng = np.random.default_rng(0)
        self.seen = 0

    def chunks(self) -> Iterator[Chunk]:
        for chunk in self.source.chunks():
            vectors = {
                key: self._project(x, self.dtypes[key], chunk.nulls.get(key))
                for key, x in chunk.vectors.items()
            }
            chunk.vectors.clear()  # The input goes before the next one comes.
            yield replace(chunk, vectors=vectors)

    def _project(self, x: Any, dtype: np.dtype, nulls: np.ndarray | None) -> np.ndarray:
        p, natural = self.job.projection, result_dtype(x.dtype)
        if natural != dtype and natural.itemsize <= dtype.itemsize:  # Round once, at the end.
            x = x.astype(np.float64 if dtype.itemsize == 8 else np.float32)
        if not self.seen and x.shape[0] > 1:  # Loading the kernels is no part of the rate.
            loading = time.perf_counter()
            p(x[:1], backend=self.job.backend)
            self.summary.seconds -= time.perf_counter() - loading
        y = p(x, backend=self.job.backend)
        if not self.seen and self.job.backend not in ("cpu", "reference"):
            _check_against_cpu(p, x[:_CHECKED_ROWS], y[:_CHECKED_ROWS], self.job.backend)
        with np.errstate(over="ignore"):
            y = y.astype(dtype, copy=False)
        tally = self.summary
        if (bad := ~finite_rows(y)).any():
            overflowed = int(finite_rows(x if bad.all() else x[bad]).sum())
            tally.overflowed += overflowed
            tally.not_finite += int(bad.sum()) - overflowed
        if nulls is not None:
            y[nulls] = np.nan
            tally.null += int(nulls.sum())
        self._sample(x, y)
        tally.rows += len(y)
        self.advance(len(y))
        return y

    def _sample(self, x: Any, y: np.ndarray) -> None:
        self.seen += 1
        entries = x.nnz // len(y) + 1 if self.source.sparse else x.shape[1]
        count = max(1, min(2000, _SAMPLED_ELEMENTS // entries) // self.seen)
        if len(y) > 1:
            pairs, product = sample_pairs(len(y), count, self.rng), 0
        else:  # A lone row is measured from the origin.
            pairs, product = (np.zeros(1, int),) * 2, 1
        before, after = (pair_products(v, *pairs)[product] for v in (x, y))
        self.summary.errors += relative_errors(before, after).tolist()


def _check_against_cpu(p: Projection, x: Any, y: np.ndarray, backend: str) -> None:
    got, expected = y.astype(float), p(x, backend="cpu").astype(float)
    kept = np.isfinite(expected).all(axis=1)
    error = np.linalg.norm((got - expected)[kept], axis=1)
    tolerance = 0.02 if y.itemsize == 2 else 0.002
    if not (error <= tolerance * np.linalg.norm(expected[kept], axis=1)).all():
        raise RuntimeError(
            f"the {backend} back end disagrees with the CPU on the first rows: "
            "use --backend cpu, and run `gpujl doctor`"
        )


def check_target(source: Path, target: Path, force: bool) -> None:
    if target.exists() and target.samefile(source):
        raise ValueError(f"{target} is the input, which is never replaced: choose another output")
    if target.is_dir():
        raise ValueError(f"{target} is a folder: name the output file")
    if target.exists() and not force:
        raise ValueError(f"{target} exists: pass --force to replace it")


def project_file(
    job: Job,
    source: Format,
    target: Path,
    record: Path | None = None,
    advance: Callable[[int], object] = lambda rows: None,
) -> Summary:
    """Write ``target`` whole or not at all, and with it the projection in ``record``."""
    writer, run = formats.writer_for(source, target), _Run(job, source, advance)
    p = job.projection
    started = time.perf_counter()
    with formats.naming(source.path), _storage.whole_file(target) as file:
        zipped = target.suffix.lower() == ".gz"
        sink: Any = gzip.GzipFile("", "wb", 1, file, mtime=0) if zipped else nullcontext(file)
        with sink as stream, closing(one_ahead(run.chunks())) as chunks:
            writer.write(stream, source, Output(chunks, p.out_dim, run.dtypes, target))
        file.flush()
        if record is not None:
            with _storage.whole_file(record) as saved:
                saved.write(to_bytes(p))
    run.summary.seconds += time.perf_counter() - started
    return run.summary
