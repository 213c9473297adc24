import os
import subprocess
import sys

import device
import ml_dtypes
import numpy as np

import gpujl

FLOATS = [np.float32, np.float64, np.float16, ml_dtypes.bfloat16]
FAST = [gpujl.FJLT, gpujl.SRHT, gpujl.SparseJL, gpujl.Rotation]
DENSE = [gpujl.Gaussian, gpujl.Rademacher, gpujl.Achlioptas, gpujl.Orthogonal]


def assert_close(got, expected):
    """Sums are good to 64 roundings of their type, at the row's size; results are rounded once."""
    assert got.shape == expected.shape
    summed = np.finfo(np.float64 if got.itemsize == 8 else np.float32).eps
    size = np.sqrt(np.mean(np.square(expected), axis=-1, keepdims=True))
    info = ml_dtypes.finfo(got.dtype)
    bound = (
        64 * summed * size + float(info.eps) / 2 * np.abs(expected) + float(info.smallest_subnormal)
    )
    error = np.abs(got.astype(float) - expected)
    assert (error <= bound).all(), f"{np.max(error / bound):.3g} times the bound"


def python(code, *args, env=(), check=True, **options):
    """Run code in a new process, and return what it printed."""
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, args)],
        env=os.environ | dict(env), capture_output=True, text=True, **options,
    )  # fmt: skip
    assert done.returncode == 0 or not check, done.stderr + done.stdout
    return done.stdout.strip() if check else done


PEAK = """
def peak():
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) << 10 for line in status if line.startswith("VmHWM"))
"""


def on_device(code, *args, archs=(80, 80), driver="13.5", env=(), **options):
    """``python``, on a software device of its own."""
    return python(code, *args, env=device.environment(archs, driver) | dict(env), **options)


def cuda_major():
    """Of the toolkit that is installed."""
    from cupy_backends.cuda.libs import nvrtc

    return nvrtc.getVersion()[0]
