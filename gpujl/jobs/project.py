"""Projecting or encoding one file into another, a chunk at a time."""

import json
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gpujl import _storage, formats, maps, quantizer
from gpujl._threads import one_ahead
from gpujl.arrays.dtypes import result_dtype
from gpujl.formats import compression
from gpujl.formats.base import Chunk, Format, Options, Output
from gpujl.jobs.inputs import PIPE
from gpujl.maps import codes as code_layout
from gpujl.projections.base import Projection, to_bytes
from gpujl.quality.audit import finite_rows
from gpujl.quality.pairs import pair_products, relative_errors, sample_pairs
from gpujl.quantizer import Quantizer

_SAMPLED_ELEMENTS = 2**20  # Compared in the first chunk; later chunks get ever fewer pairs.
_CHECKED_ROWS = 8


@dataclass(frozen=True)
class Job:
    """Everything that decides the output, small enough to send to a worker."""

    transform: Projection | Quantizer
    options: Options
    backend: str
    dtype: str | None = None
    id_field: str | None = None

    @property
    def encodes(self) -> bool:
        return isinstance(self.transform, Quantizer)

    def saved(self) -> bytes:
        t = self.transform
        return quantizer.to_bytes(t) if isinstance(t, Quantizer) else to_bytes(t)


@dataclass
class Summary:
    rows: int = 0
    seconds: float = 0.0
    null: int = 0
    not_finite: int = 0
    overflowed: int = 0
    errors: list[float] = field(default_factory=list)  # Relative, of sampled squared distances.
    notes: list[tuple[str, str]] = field(default_factory=list)
    readings: list[str] = field(default_factory=list)  # What was taken as the vectors.
    kept: list[str] = field(default_factory=list)  # The other fields.
    dropped: list[str] = field(default_factory=list)

    def __add__(self, other: "Summary") -> "Summary":
        return Summary(*(mine + vars(other)[name] for name, mine in vars(self).items()))


def sidecar(output: Path, kind: str = "json") -> Path:
    return output.with_name(f"{output.name}.gpujl.{kind}")


def _output_dtype(job: Job, given: np.dtype) -> np.dtype:
    if job.dtype == "bfloat16":
        import ml_dtypes

        return np.dtype(ml_dtypes.bfloat16)
    return (
        np.dtype(name) if (name := "uint8" if job.encodes else job.dtype) else result_dtype(given)
    )


class _Run:
    """Converts chunks and keeps the tally."""

    def __init__(self, job: Job, source: Format, advance: Callable[[int], object]) -> None:
        self.job, self.source, self.advance = job, source, advance
        self.dtypes = {key: _output_dtype(job, given) for key, given in source.dtypes.items()}
        self.ids: BinaryIO | None = None
        self.summary = Summary()
        self.rng = np.random.default_rng(0)
        self.seen = 0

    def chunks(self) -> Iterator[Chunk]:
        for chunk in self.source.chunks():
            if self.ids:
                ids = (
                    formats.ids(self.source, chunk, self.job.id_field)
                    or [None] * chunk.only().shape[0]
                )
                self.ids.write("".join(json.dumps(one, default=str) + "\n" for one in ids).encode())
            vectors = {
                key: self._converted(x, self.dtypes[key], chunk.nulls.get(key))
                for key, x in chunk.vectors.items()
            }
            chunk.vectors.update(vectors)  # The input goes before the next one comes.
            yield replace(chunk, vectors=vectors)

    def _converted(self, x: Any, dtype: np.dtype, nulls: np.ndarray | None) -> np.ndarray:
        t, absent = self.job.transform, 0 if nulls is None else int(nulls.sum())
        if not x.shape[0]:
            return np.empty((0, maps.widths(t._map)[1]), dtype)
        if not self.seen and x.shape[0] > 1:  # Loading the kernels is no part of the rate.
            loading = time.perf_counter()
            (t.encode if isinstance(t, Quantizer) else t)(x[:1], backend=self.job.backend)
            self.summary.seconds -= time.perf_counter() - loading
        if nulls is not None and absent:
            x = np.where(nulls[:, None], np.array(np.nan, result_dtype(x.dtype)), x)
        y, finite = (
            self._encoded(t, x) if isinstance(t, Quantizer) else self._projected(t, x, dtype)
        )
        tally, bad = self.summary, ~finite
        if bad.any():
            overflowed = int(finite_rows(x if bad.all() else x[bad]).sum())
            tally.overflowed += overflowed
            tally.not_finite += int(bad.sum()) - overflowed - absent
        tally.null += absent
        tally.rows += len(y)
        self.seen += 1
        self.advance(len(y))
        return y

    def _projected(self, p: Projection, x: Any, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        """The result, and which of its rows are finite."""
        natural = result_dtype(x.dtype)
        if natural != dtype and natural.itemsize <= dtype.itemsize:  # Round once, at the end.
            x = x.astype(np.float64 if dtype.itemsize == 8 else np.float32)
        y = p(x, backend=self.job.backend)
        if not self.seen and self.job.backend not in ("cpu", "reference"):
            expected, tolerance = (
                p(x[:_CHECKED_ROWS], backend="cpu"),
                0.02 if y.itemsize == 2 else 0.002,
            )
            _check_against_cpu(expected, y[:_CHECKED_ROWS], self.job.backend, tolerance)
        with np.errstate(over="ignore"):
            y = y.astype(dtype, copy=False)
        if len(y) > 1:
            pairs, product = sample_pairs(len(y), self._pairs(x), self.rng), 0
        else:  # A lone row is measured from the origin.
            pairs, product = (np.zeros(1, int),) * 2, 1
        before, after = (pair_products(v, *pairs)[product] for v in (x, y))
        self.summary.errors += relative_errors(before, after).tolist()
        return y, finite_rows(y)

    def _encoded(self, q: Quantizer, x: Any) -> tuple[np.ndarray, np.ndarray]:
        y = q.encode(x, backend=self.job.backend)
        if not self.seen and self.job.backend not in ("cpu", "reference"):
            expected = q.encode(x[:_CHECKED_ROWS], backend="cpu")
            expected, got = (q.decode(codes[:_CHECKED_ROWS]) for codes in (expected, y))
            _check_against_cpu(expected, got, self.job.backend, 0.3)  # A level may differ.
        if len(y) > 1:
            first, second = sample_pairs(len(y), min(300, self._pairs(x)), self.rng)
            after = q.scores(x[first], y[second]).diagonal().astype(float)
            self.summary.errors += relative_errors(
                pair_products(x, first, second)[0], after
            ).tolist()
        return y, finite_rows(code_layout.floats(y))

    def _pairs(self, x: Any) -> int:
        entries = x.nnz // x.shape[0] + 1 if self.source.sparse else x.shape[1]
        return max(1, min(2000, _SAMPLED_ELEMENTS // entries) // (self.seen + 1))


def _check_against_cpu(expected: np.ndarray, y: np.ndarray, backend: str, tolerance: float) -> None:
    got, expected = y.astype(float), expected.astype(float)
    kept = np.isfinite(expected).all(axis=1)
    error = np.linalg.norm((got - expected)[kept], axis=1)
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
    """Write ``target`` whole or not at all, and with it the transform in ``record``."""
    writer, run = formats.writer_for(source, target, job.encodes), _Run(job, source, advance)
    started, summary = time.perf_counter(), run.summary
    with formats.naming(source.path), ExitStack() as files:
        file = (
            sys.stdout.buffer
            if target == PIPE
            else files.enter_context(_storage.whole_file(target))
        )
        if job.encodes and writer.bare and (source.fields or job.id_field):
            run.ids = files.enter_context(_storage.whole_file(sidecar(target, "ids")))
            summary.notes.append(("ids", f"in {sidecar(target, 'ids')}"))
        with (
            compression.writing(file, target, source.suffix) as stream,
            closing(one_ahead(run.chunks())) as chunks,
        ):
            width = maps.widths(job.transform._map)[1]
            writer.write(stream, source, Output(chunks, width, run.dtypes, target))
        file.flush()
        if record is not None:
            with _storage.whole_file(record) as saved:
                saved.write(job.saved())
    if target != PIPE and not run.ids:  # Those of an output that this one replaced.
        sidecar(target, "ids").unlink(missing_ok=True)
    summary.seconds += time.perf_counter() - started
    summary.notes += source.notes.items()
    summary.readings.append(source.described())
    (summary.dropped if writer.bare else summary.kept).extend(source.fields)
    return summary
