"""Choose dimension and bits, by measuring error and recall on a sample of your own vectors.

With --eps, --recall or both, it names the cheapest choice that meets them, and the smallest
dimension that does so in floats.
"""

import argparse
from pathlib import Path

import gpujl
from gpujl import _checks
from gpujl.cli import common
from gpujl.jobs import inputs, sample
from gpujl.quality import plan, plots
from gpujl.quality.audit import Audit


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, metavar="FILE", help="a file of vectors, or a folder")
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

    def meets(choice: plan.Choice) -> bool:
        close = args.eps is None or choice.error <= args.eps
        return close and choice.recall >= (args.recall or 0)

    with inputs.opened(args.input, common.input_options(args)) as source:
        x, numbers, rows = sample.draw(source, args.rows, _checks.seed(args.seed))
    x = x.astype("float32") if x.dtype.itemsize < 4 else x
    method, baseline = (
        common.choose_method(args, source),
        plan.baseline_of(x, args.neighbors, args.seed),
    )
    goal = (lambda audit: meets(plan.Choice.of(method, audit))) if wishes else None
    table, best = plan.dimensions(baseline, method, args.seed, goal)
    codes, wish = plan.codes(baseline, args.seed), " and ".join(wishes)

    print(
        f"{method}, seed {args.seed}, on {len(numbers):,} of {rows:,} rows of width {source.width}"
    )
    _print_floats(table, method, rows)
    _print_codes(codes, baseline.neighbors)
    if met := [*filter(meets, codes), *([plan.Choice.of(method, best)] if best else [])] * bool(
        wishes
    ):
        print(
            f"cheapest with {wish}: {min(met).size:,} bytes, by {_command(min(met), source.width)}"
        )
    if best:
        print(f"smallest dimension with {wish}: {best.out_dim}")
    elif wishes:
        print(f"no dimension up to {table[-1].out_dim} gives {wish}")
    if args.plot:
        plots.plan(args.plot, {method: table}, codes)


def _command(choice: plan.Choice, width: int) -> str:
    if choice.bits == 32:
        return f"`gpujl project --method {choice.method} --dim {choice.out_dim}`"
    fewer = choice.out_dim < width or choice.method != "rotation"
    return f"`gpujl quantize --bits {choice.bits}{f' --dim {choice.out_dim}' * fewer}`"


def _print_floats(table: list[Audit], method: str, rows: int) -> None:
    line = "{:>6} {:>13} {:>10} {:>8} {:>11} {:>16} {:>7}".format
    recall = f"recall@{table[0].neighbors}"
    print(line("dim", "median error", "99% error", "worst", recall, "bound, all rows", "bytes"))
    for audit in table:
        error, k = audit.distance_error, audit.out_dim
        bound = gpujl.min_eps(rows, k, method=method, in_dim=audit.in_dim)
        cells = (f"{value:.1%}" for value in (error.median, error.p99, error.worst, audit.recall))
        print(line(k, *cells, f"{bound:.1%}" if bound < 1 else "none", 4 * k))


def _print_codes(codes: list[plan.Choice], neighbors: int) -> None:
    line = "{:>6} {:>13} {:>10} {:>20} {:>24}".format
    print(f"codes, by {codes[0].method}")
    print(line("dim", "bits", "99% error", f"recall@{neighbors}", "bytes"))
    for c in codes:
        print(line(c.out_dim, c.bits, f"{c.error:.1%}", f"{c.recall:.1%}", c.size))
