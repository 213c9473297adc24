"""Choose a dimension, by measuring error and recall on a sample of your own vectors.

With --eps, --recall or both, it names the smallest dimension that meets them.
"""

import argparse
from pathlib import Path

import gpujl
from gpujl import _checks, formats
from gpujl.cli import common
from gpujl.jobs import sample
from gpujl.quality import plots
from gpujl.quality.audit import Audit
from gpujl.quality.plan import plan


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, metavar="FILE", help="a file of vectors")
    add(
        "--eps",
        type=float,
        help="the error of squared distances that 99%% of pairs must be within, as 0.2",
    )
    add("--recall", type=float, help="the share of nearest neighbours to keep, as 0.8")
    common.add_method_argument(parser)
    common.add_measuring_arguments(parser, rows=5000)
    common.add_input_arguments(parser)


def run(args: argparse.Namespace) -> None:
    wishes = []
    if args.eps is not None:
        wishes.append(f"99% of squared distances within {_checks.fraction('--eps', args.eps):.1%}")
    if args.recall is not None:
        if not 0 < args.recall <= 1:
            raise ValueError(f"--recall must lie in (0, 1], not {args.recall}")
        wishes.append(f"recall {args.recall:.1%}")
    if args.plot:
        plots.check(args.plot)

    def meets(audit: Audit) -> bool:
        close = args.eps is None or audit.distance_error.p99 <= args.eps
        return close and audit.recall >= (args.recall or 0)

    source = formats.open_file(args.input, common.input_options(args))
    x, numbers, rows = sample.draw(source, args.rows, _checks.seed(args.seed))
    x = x.astype("float32") if x.dtype.itemsize < 4 else x
    method = common.choose_method(args, source)
    table, best = plan(x, method, args.seed, args.neighbors, meets if wishes else None)

    print(
        f"{method}, seed {args.seed}, on {len(numbers):,} of {rows:,} rows of width {source.width}"
    )
    line = "{:>6} {:>13} {:>10} {:>8} {:>11} {:>16}".format
    print(
        line(
            "dim",
            "median error",
            "99% error",
            "worst",
            f"recall@{table[0].neighbors}",
            "bound, all rows",
        )
    )
    for audit in table:
        error = audit.distance_error
        bound = gpujl.min_eps(rows, audit.out_dim, method=method, in_dim=source.width)
        cells = (f"{value:.1%}" for value in (error.median, error.p99, error.worst, audit.recall))
        print(line(audit.out_dim, *cells, f"{bound:.1%}" if bound < 1 else "none"))
    if best:
        print(f"smallest dimension with {' and '.join(wishes)}: {best.out_dim}")
    elif wishes:
        print(f"no dimension up to {table[-1].out_dim} gives {' and '.join(wishes)}")
    if args.plot:
        plots.plan(args.plot, {method: table})
