"""List the back ends, say why one is unusable, and check the kernels of the others.

A GPU's kernels are checked against the CPU's, and those against plain NumPy. The first run
compiles them, which takes a minute or so. The exit status is 1 only if a check fails.
"""

import argparse

import numpy as np

import gpujl
from gpujl import backends
from gpujl.cli import common
from gpujl.jobs import doctor


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_threads_argument(parser)


def run(args: argparse.Namespace) -> int:
    import ml_dtypes

    driver, failed = backends.driver_version(), False
    print(f"gpujl {gpujl.__version__}; NVIDIA driver: {f'for CUDA {driver}' if driver else 'none'}")
    for name in backends.EXTRAS:
        if name == "reference":
            continue
        if problem := backends.problem(name):
            print(problem)
            continue
        print(f"{common.describe_backend(name)}: checking...", flush=True)
        if backends.on_gpu(name):
            results = doctor.check(
                name, "cpu", [np.float32, np.float64, np.float16, ml_dtypes.bfloat16]
            )
        else:
            results = doctor.check(name, "reference", [np.float32])
        outcomes = dict(results)
        faults = {label: fault for label, fault in outcomes.items() if fault}
        for label, fault in faults.items():
            print(f"  FAILED {label}: {fault}")
        print(f"  {len(outcomes) - len(faults)} of {len(outcomes)} checks passed")
        failed |= bool(faults)
    return int(failed)
