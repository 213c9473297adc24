"""Compiling the kernels for real GPUs, which needs no driver, and reading the result."""

import re
import subprocess
import tempfile
from dataclasses import dataclass
from importlib import metadata
from itertools import product

import ml_dtypes
import numpy as np
from cuda.core import Program, ProgramOptions

import gpujl
from emulator import cupy

DTYPES = (np.float16, ml_dtypes.bfloat16, np.float32, np.float64)


@dataclass
class Compiled:
    cubin: bytes
    registers: int
    spilled: int  # Bytes of stack, which is where spills and unrolled-too-late arrays go.

    def instructions(self):
        """The SASS, without the padding and the endless branch after the last exit."""
        tool = next(f for f in metadata.files("nvidia-cuda-nvdisasm") if f.name == "nvdisasm")
        with tempfile.NamedTemporaryFile() as file:
            file.write(self.cubin)
            file.flush()
            text = subprocess.check_output([tool.locate(), "-c", file.name], text=True)
        names = re.findall(r"/\*[0-9a-f]{4,}\*/\s+(?:@!?U?P\w+\s+)?([A-Z][\w.]*)", text)
        return [name for name in names if name != "NOP"][:-1]


def compile_kernel(code, expression, arch):
    """With the options that CuPy adds to ours."""
    log = []
    options = ProgramOptions(
        arch=arch, std="c++17", ftz=True, device_as_default_execution_space=True,
        ptxas_options="-v", no_cache=True,
    )  # fmt: skip
    sink = type("Log", (), {"write": staticmethod(log.append)})
    cubin = Program(code, "c++", options).compile("cubin", name_expressions=[expression], logs=sink)
    text = "".join(log)
    assert "warning" not in text, text
    registers, stack = (
        int(re.search(p, text)[1]) for p in (r"Used (\d+) reg", r"(\d+) bytes stack")
    )
    return Compiled(bytes(cubin.code), registers, stack)


class DeviceCsr:
    """The part of a ``cupyx.scipy.sparse`` matrix that gpujl uses."""

    ndim = 2

    def __init__(self, data, indices, indptr, shape):
        self.data, self.indices, self.indptr = data, indices, indptr
        self.shape, self.dtype = shape, data.dtype

    def tocsr(self):
        return self


def every_launch(*gpus):
    """One launch of each kernel variant that the shipped launchers choose on these devices."""
    launches = {}
    for gpu in gpus:
        with cupy.installed(gpu) as state:
            state.last_blocks = 0
            for dtype in DTYPES:
                _launch_everything(dtype)
            launches |= {launch.name: launch for launch in state.launches}
    return dict(sorted(launches.items()))


def _launch_everything(dtype):
    for bits, seed in product(range(31), [None, 0]):
        x = cupy.empty((1, 2**bits), dtype)
        gpujl.fwht(x, sign_seed=seed, out=x)
    gpujl.flip_signs(x, 0, out=x)
    widths = [2**bits for bits in range(16)] + [2**20]
    fast = [gpujl.SRHT(d, min(d, k)) for d in widths for k in (1, 2048, 4096)]
    for p in [*fast, gpujl.SparseJL(2**20, 64), gpujl.Rademacher(2**20, 64)]:
        p.adjoint(p(cupy.empty((1, p.in_dim), dtype)))
    for method, index in product(
        [gpujl.SparseJL, gpujl.FJLT, gpujl.Gaussian], [np.int32, np.int64]
    ):
        parts = cupy.empty((1,), dtype), cupy.empty((1,), index), cupy.empty((2,), index)
        method(64, 8)(DeviceCsr(*parts, (1, 64)))
