"""What ``project`` and ``quantize`` share: from a file, a folder or a pipe, to another."""

import argparse
import sys
import time
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

import gpujl
from gpujl import formats
from gpujl.cli import common
from gpujl.formats.base import Format
from gpujl.jobs import inputs, shards
from gpujl.jobs.project import Job, Summary, check_target, project_file, sidecar
from gpujl.projections.base import Projection, create
from gpujl.quantizer import Quantizer

Transform = Projection | Quantizer


def add_paths(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, metavar="IN", help="a file of vectors, a folder, or - for a pipe")
    add("output", type=Path, metavar="OUT", help="the file or folder to write, or - for a pipe")


def add_matrix_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, help="any integer in [0, 2^64) (default: 0)")
    parser.add_argument(
        "--nnz",
        type=common.positive,
        metavar="N",
        help="entries per row for fjlt, per column for sparse (default: as safe as a Gaussian)",
    )


def add_run_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_compute_arguments(parser)
    parser.add_argument("--force", action="store_true", help="replace an existing output")
    parser.add_argument(
        "--escape-formulas",
        action="store_true",
        help="in a CSV output, put ' before text that a spreadsheet would run as a formula",
    )
    common.add_input_arguments(parser)
    add = parser.add_argument_group("when IN is a folder").add_argument
    add("--glob", metavar="PATTERN", help="take only these files, as '*.parquet' (default: all)")
    add("--to", choices=["npy", "parquet"], help="write this format (default: each shard's own)")
    add("--scheduler", metavar="ADDRESS", help="spread the shards over this Dask cluster")


def projection_of(transform: Transform) -> Projection:
    return transform.projection if isinstance(transform, Quantizer) else transform


def load_saved(args: argparse.Namespace, path: Path | None, kind: type[Transform]) -> Any:
    """What an earlier run saved, if the other flags agree with it."""
    if path is None:
        return None
    if not isinstance(saved := gpujl.load(path), kind):
        cure = "quantize --quantizer" if kind is Projection else "project --projection"
        raise ValueError(f"{path} holds no {kind.__name__.lower()}: it is for `gpujl {cure}`")
    p = projection_of(saved)
    for name, value in (vars(p) | {"method": p.method, "dim": p.out_dim}).items():
        if getattr(args, name, None) not in (None, value):
            raise ValueError(
                f"--{name.replace('_', '-')} is {getattr(args, name)}, but {path} "
                f"has {value}: leave the flag out"
            )
    return saved


def new_projection(args: argparse.Namespace, source: Format, method: str) -> Projection:
    if (dim := args.dim or source.width) > source.width:
        formats.refuse_width(source, f"--dim is {dim}, but it has only {source.width} columns")
    return create(method, source.width, dim, args.seed or 0, args.nnz)


def _listed(names: list[str]) -> str:
    names = list(dict.fromkeys(names))
    return ", ".join(names[:50]) + f" and {len(names) - 50:,} more" * (len(names) > 50)


def _report(job: Job, summary: Summary, wrote: str, record: Path | None) -> None:
    t = job.transform
    fields = {
        "read": "; ".join(dict.fromkeys(summary.readings)),
        "kept": _listed(summary.kept),
        "left out": _listed(summary.dropped)
        and f"{_listed(summary.dropped)}: the output holds only vectors",
        "wrote": wrote + (f", {t.code_size:,} bytes a code" if isinstance(t, Quantizer) else ""),
        "quantizer" if job.encodes else "projection": f"{t}"
        + f", saved as {record}" * bool(record),
        "back end": "each worker's choice"
        if job.backend == "auto"
        else common.describe_backend(job.backend),
        "rows": f"{summary.rows:,} in {summary.seconds:.2f} s "
        f"({summary.rows / max(summary.seconds, 1e-9):,.0f} rows/s)",
        "distance error": common.describe_errors(summary.errors),
    }
    cure = (
        "float32: scale the vectors down"
        if job.encodes
        else "the output type: pass a wider --dtype"
    )
    problems = {
        "null": (summary.null, "had no vector: left null, or NaN where the output has no null"),
        "not finite": (summary.not_finite, "held NaN or inf, and so do their results"),
        "overflow": (summary.overflowed, f"overflowed {cure}"),
    }
    fields |= {
        name: f"{common.count(n, 'row')} {what}" for name, (n, what) in problems.items() if n
    }
    fields |= dict(reversed(summary.notes))
    common.print_fields({name: value for name, value in fields.items() if value})


def _to_file(args: argparse.Namespace, source: Format, make: Callable[[], Job]) -> None:
    piped = args.output == inputs.PIPE
    formats.writer_for(source, args.output, args.encodes)
    if not piped:
        check_target(source.path, args.output, args.force)
    job, record = make(), None if piped else sidecar(args.output)
    if record:
        unchanged = record.is_file() and record.read_bytes() == job.saved()
        check_target(source.path, record, args.force or unchanged)
    with common.progress(source) as advance:
        summary = project_file(job, source, args.output, record, advance)
    with redirect_stdout(sys.stderr if piped else sys.stdout):
        _report(job, summary, "standard output" if piped else str(args.output), record)


def _to_folder(args: argparse.Namespace, folder: inputs.Folder, make: Callable[[], Job]) -> None:
    targets = shards.targets(folder.shards, args.input, args.output, args.to)
    formats.writer_for(folder.first, targets[folder.first.path], args.encodes)
    shards.claim(args.output, job := make(), list(targets.values()))
    work = {a: b for a, b in targets.items() if args.force or not shards.finished(a, b)}
    total, started = Summary(notes=list(folder.notes.items())), time.perf_counter()
    with common.bar(len(work), "shards") as bar:
        for summary in shards.run(job, work, args.scheduler):
            total += summary
            bar.update()
    if not args.to:
        shards.describe_dataset(folder, args.output, job)
    total.seconds, before = time.perf_counter() - started, len(targets) - len(work)
    wrote = f"{common.count(len(work), 'shard')} in {args.output}; {before} finished before"
    _report(job, total, wrote, args.output / shards.RECORD)


def _joins(args: argparse.Namespace) -> bool:
    """Whether a folder is to become one file. A Parquet data set may be a folder by that name."""
    suffix = args.output.suffix.lower()
    named = suffix == ".npy" or (suffix == ".parquet" and inputs.is_dataset(args.input))
    return args.output == inputs.PIPE or (
        named and not (args.to or args.scheduler or args.output.is_dir())
    )


def run(
    args: argparse.Namespace, saved: Transform | None, new: Callable[[Format], Transform]
) -> None:
    """``new`` makes the transform for an input, if none was ``saved``."""
    if (args.glob or args.to or args.scheduler) and not args.input.is_dir():
        raise ValueError(f"--glob, --to and --scheduler are for a folder, and {args.input} is none")
    options = replace(common.input_options(args, args.dtype), escape_formulas=args.escape_formulas)
    if saved is not None:
        options = replace(options, in_dim=projection_of(saved).in_dim)
    with inputs.opened(args.input, options, args.glob) as source:

        def make() -> Job:
            transform, backend = saved or new(source), args.backend
            if not args.scheduler:
                backend = common.choose_backend(args, projection_of(transform), source.sparse)
            return Job(transform, source.options, backend, args.dtype, args.id)

        if isinstance(source, inputs.Folder) and not _joins(args):
            _to_folder(args, source, make)
        else:
            _to_file(args, source, make)
