"""Project the vectors in a file, or in a folder of shards.

The output keeps the input's format, ids and row order, unless its name ends in .npy or .parquet.
It appears whole or not at all. The projection is saved beside it, as OUT.gpujl.json.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import gpujl
from gpujl import formats
from gpujl.cli import common
from gpujl.formats.base import Format
from gpujl.jobs.project import Job, Summary, check_target, project_file, sidecar
from gpujl.projections.base import Projection, create, to_bytes


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, metavar="IN", help="a file of vectors, or a folder")
    parser.add_argument("output", type=Path, metavar="OUT", help="the file or folder to write")
    which = parser.add_mutually_exclusive_group(required=True)
    which.add_argument("--dim", type=common.positive, metavar="K", help="the width of the output")
    which.add_argument(
        "--projection", type=Path, metavar="FILE.json",
        help="a saved projection, to put these vectors in the same space as earlier ones",
    )  # fmt: skip
    common.add_method_argument(parser)
    parser.add_argument("--seed", type=int, help="any integer in [0, 2^64) (default: 0)")
    parser.add_argument(
        "--nnz", type=common.positive, metavar="N",
        help="entries per row for fjlt, per column for sparse (default: as safe as a Gaussian)",
    )  # fmt: skip
    parser.add_argument(
        "--dtype", choices=["float16", "bfloat16", "float32", "float64"],
        help="of the output (default: the input's; float32 for text)",
    )  # fmt: skip
    common.add_compute_arguments(parser)
    parser.add_argument("--force", action="store_true", help="replace an existing output")
    common.add_input_arguments(parser)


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
        raise ValueError(f"--dim is {args.dim}, but {source.path} has only {source.width} columns")
    method = common.choose_method(args, source)
    return create(method, source.width, args.dim, args.seed or 0, args.nnz)


def _report(job: Job, summary: Summary, wrote: str, record: Path) -> None:
    fields = {
        "wrote": wrote,
        "projection": f"{job.projection}, saved as {record}",
        "back end": common.describe_backend(job.backend),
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
    common.print_fields(fields)


def run(args: argparse.Namespace) -> None:
    from tqdm import tqdm

    saved, options = _saved(args), common.input_options(args, args.dtype)
    if saved is not None:
        options = replace(options, in_dim=saved.in_dim)
    source = formats.open_file(args.input, options)
    projection, record = saved or _new(args, source), sidecar(args.output)
    check_target(args.input, args.output, args.force)
    check_target(args.input, record, args.force or _holds(record, projection))
    job = Job(projection, options, common.choose_backend(args), args.dtype)
    with tqdm(total=source.rows, unit=" rows", unit_scale=True, disable=None, leave=False) as bar:
        summary = project_file(job, source, args.output, record, bar.update)
    _report(job, summary, str(args.output), record)


def _holds(record: Path, projection: Projection) -> bool:
    return record.is_file() and record.read_bytes() == to_bytes(projection)
