"""Time each usable back end beside a dense matmul, a plain copy and any installed peers.

Results are validated before they are timed. GPU work is timed by CUDA events with its data on
the device; the transfer there and back is shown apart.
"""

import argparse
import json
import platform
from dataclasses import asdict
from pathlib import Path

import gpujl
from gpujl import _storage, backends
from gpujl.cli import common
from gpujl.jobs import bench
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
    add("--json", type=Path, metavar="FILE", help="also write the figures to this file")
    add("--plot", type=Path, metavar="FILE.png", help="also draw them")
    common.add_threads_argument(parser)


def run(args: argparse.Namespace) -> None:
    if args.plot:
        plots.check(args.plot)
    machine = {name: common.describe_backend(name) for name in ("cpu", backends.best())}
    print(f"{args.mib} MiB of float32 on {'; '.join(machine.values())}")
    line = "{:<18} {:<24} {:>9} {:>8} {:>9} {:>12} {:>13}".format
    print(line("work", "contender", "ms", "GB/s", "vs cpu", "transfer ms", "median error"))
    rows = []
    for row in bench.run(args.mib << 20, args.repeats):
        rows.append(row)
        baseline = next(other.seconds for other in rows if other.work == row.work)
        cells = (
            f"{row.seconds * 1e3:.2f}",
            f"{row.input_bytes / row.seconds / 1e9:.1f}",
            f"{baseline / row.seconds:.2f}x",
            "-" if row.transfer_seconds is None else f"{row.transfer_seconds * 1e3:.1f}",
            "-" if row.median_error is None else f"{row.median_error:.1%}",
        )
        print(line(row.work, row.contender, *cells), flush=True)
    if args.json:
        about = {"gpujl": gpujl.__version__, "platform": platform.platform(), "backends": machine}
        with _storage.whole_file(args.json) as file:
            file.write(json.dumps(about | {"timings": list(map(asdict, rows))}, indent=2).encode())
    if args.plot:
        plots.timings(args.plot, rows)
