"""Compiling the kernels for real GPUs, which needs no driver, and reading the result."""

import re
import subprocess
import tempfile
from dataclasses import dataclass
from importlib import metadata
from itertools import product
from unittest import mock

import cupy
import ml_dtypes
import numpy as np
from cuda.core import Program, ProgramOptions

import device
import gpujl
from gpujl import _plans
from gpujl.arrays import Csr
from gpujl.arrays.device import describe
from gpujl.backends.cupy import cublas, launch, sources

DTYPES = (np.float16, ml_dtypes.bfloat16, np.float32, np.float64)

if np.__version__ < "2.1.2":  # CuPy then has no bfloat16.
    DTYPES = DTYPES[:1] + DTYPES[2:]


@dataclass
class Compiled:
    cubin: bytes
    registers: int
    spilled: int  # Bytes of stack, which is where spills and unrolled-too-late arrays go.

    def instructions(self):
        """The SASS up to the last exit. Only padding and rarely taken paths follow that."""
        tool = next(f for f in metadata.files("nvidia-cuda-nvdisasm") if f.name == "nvdisasm")
        with tempfile.NamedTemporaryFile() as file:
            file.write(self.cubin)
            file.flush()
            text = subprocess.check_output([tool.locate(), "-c", file.name], text=True)
        names = re.findall(r"/\*[0-9a-f]{4,}\*/\s+(?:@!?U?P\w+\s+)?([A-Z][\w.]*)", text)
        return [name for name in names[: len(names) - names[::-1].index("EXIT")] if name != "NOP"]


def _program(variant, arch):
    """With the options that CuPy adds to ours."""
    options = ProgramOptions(
        arch=arch,
        std="c++17",
        ftz=True,
        device_as_default_execution_space=True,
        ptxas_options="-v",
        no_cache=True,
    )
    return Program(sources.source(variant), "c++", options)


def ptx(variant, arch):
    return bytes(_program(variant, arch).compile("ptx").code).decode()


def compile_kernel(variant, arch):
    log = []
    sink = type("Log", (), {"write": staticmethod(log.append)})
    cubin = _program(variant, arch).compile("cubin", logs=sink)
    text = "".join(log)
    assert "warning" not in text, text
    registers, stack = (
        int(re.search(p, text)[1]) for p in (r"Used (\d+) reg", r"(\d+) bytes stack")
    )
    return Compiled(bytes(cubin.code), registers, stack)


def every_variant():
    """Each kernel that the shipped planners choose on the devices, with its threads in a block."""
    variants = {}

    def note(self, variant, threads=launch.THREADS, shared=0, **arguments):
        variants[variant] = threads

    with mock.patch.multiple(launch.Launch, __init__=note, __call__=lambda *_: None):
        for number, dtype in product(range(len(device.IN_TESTS)), DTYPES):
            with cupy.cuda.Device(number), device.switched(idle=1):
                _plans.clear()
                _launch_everything(dtype)
    _plans.clear()
    return dict(sorted(variants.items(), key=str))


def _launch_everything(dtype):
    for bits, seed in product(range(31), [None, 0]):
        x = cupy.empty((1, 2**bits), dtype)
        gpujl.fwht(x, sign_seed=seed, out=x)
    gpujl.flip_signs(x, 0, out=x)
    widths = [2**bits for bits in range(16)] + [2**20]
    fast = [gpujl.SRHT(d, min(d, k)) for d in widths for k in (1, 2048, 4096)]
    for p in [*fast, gpujl.SparseJL(2**20, 64), gpujl.Rademacher(2**20, 64)]:
        p.adjoint(p(cupy.empty((1, p.in_dim), dtype)))
    for k in 16, 512, 1024:
        gpujl.SparseJL(64, k)(cupy.empty((1, 64), dtype))
    gpujl.fwht(cupy.empty((4, 4), dtype).T)
    for method, index in product([gpujl.SparseJL, gpujl.FJLT, gpujl.Gaussian], ["i4", "i8"]):
        parts = cupy.empty(1, dtype), cupy.empty(1, index), cupy.empty(2, index)
        for width in 64, 2**20:
            method(width, 8)(Csr(*map(describe, parts), (1, width)))
    for width in 7, 100, 768, 4096, 10_000, 2**16:
        r, x = gpujl.Rotation(width), cupy.empty(width, dtype)
        r.adjoint(r(x))
        for bits, p in product([1, 2, 4, 8] if width == 768 else [4], [r, gpujl.FJLT(width, 7)]):
            codes = (q := gpujl.Quantizer(p, bits)).encode(x)
            for count in 1, 4:
                q.search(np.ones((count, width)), codes, 1)
    with mock.patch.object(cublas, "bindings", lambda: None):
        gpujl.Gaussian(64, 8)(cupy.empty(64, dtype))
