"""Measure what a projection lost: distances, cosines and nearest neighbours.

The files may be of any format, and must match row for row. Of a large file, a seeded sample of
the rows is taken, and neighbours are sought among those.
"""

import argparse
import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpujl import formats
from gpujl.cli import common
from gpujl.formats.base import Format, Options, plain_suffix
from gpujl.jobs import inputs, sample
from gpujl.quality import plots
from gpujl.quality.audit import PAIRS, compare


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("original", type=Path, metavar="ORIGINAL", help="the vectors before")
    add("projected", type=Path, metavar="PROJECTED", help="the vectors after")
    add(
        "--pairs",
        type=common.positive,
        default=PAIRS,
        metavar="N",
        help=f"at most (default: {PAIRS})",
    )
    common.add_measuring_arguments(parser, rows=50_000)
    add("--json", action="store_true", help="print JSON in place of the table")
    common.add_input_arguments(parser)


def _options_for(path: Path, options: Options, original: Format) -> Options:
    """What was said of the original holds for an output that kept its format, or its columns."""
    named = formats.by_suffix(plain_suffix(path))
    if not named or type(original) in named:
        return replace(options, in_dim=None)
    return Options(keys=options.keys if named[0].name == "parquet" else ())


def _without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _without_nan(item) for name, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def run(args: argparse.Namespace) -> None:
    if args.plot:
        plots.check(args.plot)
    options = common.input_options(args, "float64")
    with (
        inputs.opened(args.original, options) as original,
        inputs.opened(args.projected, _options_for(args.projected, options, original)) as projected,
    ):
        most = min(args.rows, 2**25 // projected.width)
        x, numbers, rows = sample.draw(original, most, args.seed)
        y, projected_rows = sample.take(projected, numbers)
    if rows != projected_rows:
        raise ValueError(
            f"{args.original} has {rows} rows, but {args.projected} has {projected_rows}"
        )
    report, *errors = compare(x, y, args.pairs, args.neighbors, args.seed)
    if args.plot:
        plots.audit(args.plot, report, *errors)
    if args.json:
        print(json.dumps(_without_nan(report.to_dict() | {"rows_in_file": rows}), indent=2))
    else:
        print(f"a sample of the file's {rows:,} rows:\n" * (len(numbers) < rows) + str(report))
