"""Time each usable back end beside a dense matmul, a plain copy and any installed peers.

Results are validated before they are timed. GPU work is timed by CUDA events with its data on
the device. The host's time to launch it, and the transfer there and back, are shown apart.
"""

import argparse
from dataclasses import asdict
from pathlib import Path

from gpujl import backends
from gpujl.cli import common
from gpujl.jobs import bench, doctor
from gpujl.quality import plots


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, positive = parser.add_argument, common.positive
    add(
        "--mib", type=positive, default=256, metavar="N", help="MiB of float32 input (default: 256)"
    )
    add(
        "--repeats",
        type=positive,
        default=5,
        metavar="N",
        help="runs, of which the best counts (default: 5)",
    )
    common.add_json_argument(parser, "the figures")
    add("--plot", type=Path, metavar="FILE.png", help="also draw them")
    common.add_threads_argument(parser)


def _timings(args: argparse.Namespace) -> list[bench.Timing]:
    line = "{:<18} {:<24} {:>9} {:>8} {:>9} {:>10} {:>12} {:>13}".format
    print(
        line(
            "work", "contender", "ms", "GB/s", "vs cpu", "launch ms", "transfer ms", "median error"
        )
    )
    rows = []
    for row in bench.run(args.mib << 20, args.repeats):
        rows.append(row)
        baseline = next(other.seconds for other in rows if other.work == row.work)
        cells = (
            f"{row.seconds * 1e3:.2f}",
            f"{row.input_bytes / row.seconds / 1e9:.1f}",
            f"{baseline / row.seconds:.2f}x",
            "-" if row.host_seconds is None else f"{row.host_seconds * 1e3:.3f}",
            "-" if row.transfer_seconds is None else f"{row.transfer_seconds * 1e3:.1f}",
            "-" if row.median_error is None else f"{row.median_error:.1%}",
        )
        print(line(row.work, row.contender, *cells), flush=True)
    return rows


def run(args: argparse.Namespace) -> None:
    if args.plot:
        plots.check(args.plot)
    with common.json_report(args.json) as report:
        machine = {name: common.describe_backend(name) for name in ("cpu", *backends.usable_gpus())}
        print(f"{args.mib} MiB of float32 on {'; '.join(machine.values())}")
        rows = _timings(args)
        report |= doctor.versions() | {"backends": machine, "timings": list(map(asdict, rows))}
    if args.plot:
        plots.timings(args.plot, rows)
