"""List the back ends, say why one is unusable, and check the kernels of the others.

A GPU's kernels are checked against the CPU's, and those against plain NumPy. The first run
compiles them, which takes a minute or so. The exit status is 1 only if a check fails.
"""

import argparse
from dataclasses import asdict
from typing import Any

import numpy as np

import gpujl
from gpujl import backends
from gpujl.backends.cuda import driver
from gpujl.cli import common
from gpujl.jobs import doctor


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_json_argument(parser, "the versions, the device and every result")
    common.add_threads_argument(parser)


def _examine(name: str) -> dict[str, Any]:
    import ml_dtypes

    if problem := backends.problem(name):
        print(problem)
        return {"usable": False, "problem": problem, "checks": []}
    print(f"{(device := common.describe_backend(name))}: checking...", flush=True)
    dtypes = [np.float32, np.float64, np.float16, ml_dtypes.bfloat16]
    against = ("cpu", dtypes) if backends.on_gpu(name) else ("reference", dtypes[:1])
    outcomes = []
    for outcome in doctor.check(name, *against):
        outcomes.append(outcome)
        if outcome.fault:
            print(f"  FAILED {outcome.name}, {outcome.dtype}: {outcome.fault}", flush=True)
    print(f"  {sum(not o.fault for o in outcomes)} of {len(outcomes)} checks passed")
    return {"usable": True, "device": device, "checks": list(map(asdict, outcomes))}


def run(args: argparse.Namespace) -> int:
    with common.json_report(args.json) as report:
        cuda = f"for CUDA {driver.version()}" if driver.version() else "none"
        print(f"gpujl {gpujl.__version__}; NVIDIA driver: {cuda}")
        report |= doctor.versions()
        report["backends"] = {name: _examine(name) for name in backends.NAMES[1:]}
        checks = [check for found in report["backends"].values() for check in found["checks"]]
        report["passed"] = not any(check["fault"] for check in checks)
    return int(not report["passed"])
