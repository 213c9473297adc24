"""Project the vectors in a file, or in a folder of shards.

The output keeps the input's format, ids and row order, unless its name ends in .npy or .parquet.
It appears whole or not at all. The projection is saved beside it, as OUT.gpujl.json.
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import gpujl
from gpujl import formats
from gpujl.cli import common
from gpujl.formats.base import Format, Options
from gpujl.jobs import shards
from gpujl.jobs.project import Job, Summary, check_target, project_file, sidecar
from gpujl.projections.base import Projection, create, to_bytes


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, metavar="IN", help="a file of vectors, or a folder")
    parser.add_argument("output", type=Path, metavar="OUT", help="the file or folder to write")
    which = parser.add_mutually_exclusive_group(required=True)
    which.add_argument("--dim", type=common.positive, metavar="K", help="the width of the output")
    which.add_argument(
        "--projection",
        type=Path,
        metavar="FILE.json",
        help="a saved projection, to put these vectors in the same space as earlier ones",
    )
    common.add_method_argument(parser)
    parser.add_argument("--seed", type=int, help="any integer in [0, 2^64) (default: 0)")
    parser.add_argument(
        "--nnz",
        type=common.positive,
        metavar="N",
        help="entries per row for fjlt, per column for sparse (default: as safe as a Gaussian)",
    )
    parser.add_argument(
        "--dtype",
        choices=["float16", "bfloat16", "float32", "float64"],
        help="of the output (default: the input's; float32 for text)",
    )
    common.add_compute_arguments(parser)
    parser.add_argument("--force", action="store_true", help="replace an existing output")
    common.add_input_arguments(parser)
    add = parser.add_argument_group("when IN is a folder").add_argument
    add("--glob", metavar="PATTERN", help="take only these files, as '*.parquet' (default: all)")
    add("--to", choices=["npy", "parquet"], help="write this format (default: each shard's own)")
    add("--scheduler", metavar="ADDRESS", help="spread the shards over this Dask cluster")


def _saved(args: argparse.Namespace) -> Projection | None:
    if args.projection is None:
        return None
    saved = gpujl.load(args.projection)
    for name in "method", "seed", "nnz", "in_dim":
        if getattr(args, name) not in (None, getattr(saved, name)):
            raise ValueError(
                f"--{name.replace('_', '-')} is {getattr(args, name)}, but {args.projection} "
                f"has {getattr(saved, name)}: leave the flag out"
            )
    return saved


def _new(args: argparse.Namespace, source: Format) -> Projection:
    if args.dim > source.width:
        formats.refuse_width(source, f"--dim is {args.dim}, but it has only {source.width} columns")
    method = common.choose_method(args, source)
    return create(method, source.width, args.dim, args.seed or 0, args.nnz)


def _report(job: Job, summary: Summary, wrote: str, record: Path, note: str | None) -> None:
    fields = {
        "wrote": wrote,
        "projection": f"{job.projection}, saved as {record}",
        "back end": "each worker's choice"
        if job.backend == "auto"
        else common.describe_backend(job.backend),
        "rows": f"{summary.rows:,} in {summary.seconds:.2f} s "
        f"({summary.rows / max(summary.seconds, 1e-9):,.0f} rows/s)",
        "distance error": common.describe_errors(summary.errors),
    }
    problems = {
        "null": (summary.null, "had no vector: left null, or NaN where the output has no null"),
        "not finite": (summary.not_finite, "held NaN or inf, and so do their results"),
        "overflow": (summary.overflowed, "overflowed the output type: pass a wider --dtype"),
    }
    fields |= {
        name: f"{common.count(n, 'row')} {what}" for name, (n, what) in problems.items() if n
    }
    common.print_fields(fields | ({"note": note} if note else {}))


def _progress(total: int | None, unit: str) -> Any:
    from tqdm import tqdm

    return tqdm(total=total, unit=f" {unit}", unit_scale=unit == "rows", disable=None, leave=False)


def _run_file(args: argparse.Namespace, saved: Projection | None, options: Options) -> None:
    if args.glob or args.to or args.scheduler:
        raise ValueError(f"--glob, --to and --scheduler are for a folder, and {args.input} is none")
    source = formats.open_file(args.input, options)
    projection, record = saved or _new(args, source), sidecar(args.output)
    check_target(args.input, args.output, args.force)
    unchanged = record.is_file() and record.read_bytes() == to_bytes(projection)
    check_target(args.input, record, args.force or unchanged)
    job = Job(
        projection, options, common.choose_backend(args, projection, source.sparse), args.dtype
    )
    with _progress(source.rows, "rows") as bar:
        summary = project_file(job, source, args.output, record, bar.update)
    _report(job, summary, str(args.output), record, source.note)


def _run_folder(args: argparse.Namespace, saved: Projection | None, options: Options) -> None:
    files, first, others = shards.find(args.input, args.glob or "*", options)
    projection = saved or _new(args, first)
    backend = (
        args.backend if args.scheduler else common.choose_backend(args, projection, first.sparse)
    )
    job = Job(projection, first.options, backend, args.dtype)
    targets = shards.targets(files, args.input, args.output, args.to)
    formats.writer_for(first, targets[first.path])
    shards.claim(args.output, job, list(targets.values()))
    work = {a: b for a, b in targets.items() if args.force or not shards.finished(a, b)}
    total, started = Summary(), time.perf_counter()
    with _progress(len(work), "shards") as bar:
        for summary in shards.run(job, work, args.scheduler):
            total += summary
            bar.update()
    total.seconds = time.perf_counter() - started
    before = len(files) - len(work)
    wrote = f"{common.count(len(work), 'shard')} in {args.output}; {before} finished before"
    notes = []
    if others:
        notes.append(f"left out, as no vectors: {', '.join(path.name for path in others[:5])}")
    if first.options.index_base == 0:
        notes.append("svmlight indices start at 0: pass --index-base 0 for related files")
    _report(job, total, wrote, args.output / shards.RECORD, "; ".join(notes))


def run(args: argparse.Namespace) -> None:
    saved, options = _saved(args), common.input_options(args, args.dtype)
    if saved is not None:
        options = replace(options, in_dim=saved.in_dim)
    (_run_folder if args.input.is_dir() else _run_file)(args, saved, options)
