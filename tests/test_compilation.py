"""The kernels compile for real GPUs. Nothing here runs on one."""

import os
import re
from functools import cache

import pytest
from emulator import nvrtc
from helpers import python

PARTS = 8


@cache
def launches():
    return list(nvrtc.every_launch("sm_75", "sm_80", "sm_86", "sm_90").values())


def check(launch, arch):
    built = nvrtc.compile_kernel(launch.code, launch.name, arch)
    assert -(-built.registers // 8) * 8 * launch.threads <= 65536, launch.name
    if arch in ("sm_80", "sm_90") and "double" not in launch.name:
        assert built.spilled == 0, launch.name


@pytest.mark.parametrize("part", range(PARTS))
def test_every_variant_compiles_for_sm_80(part):
    for launch in launches()[part::PARTS]:
        check(launch, "sm_80")


@pytest.mark.parametrize("offset, arch", list(enumerate(["sm_75", "sm_90", "sm_100", "sm_120"])))
def test_a_spread_compiles_for_other_devices(offset, arch):
    each_file = {launch.name.split("<")[0]: launch for launch in launches()[offset::3]}
    assert len(each_file) >= 9
    for launch in [*each_file.values(), *launches()[offset::43]]:
        check(launch, arch)


def test_every_kernel_file_is_launched():
    from gpujl.backends.cupy.sources import FOLDER

    assert {launch.name.split("<")[0] for launch in launches()} == {
        f.stem for f in FOLDER.glob("*.cu")
    }


def compile_numba_kernels():
    """Record the launches that the shipped host code makes, and compile each to PTX."""
    from types import SimpleNamespace
    from unittest import mock

    import numpy as np
    from numba import cuda
    from numba.cuda import types
    from numba.cuda.np.numpy_support import from_dtype

    import gpujl
    from gpujl.backends.arrays import Csr
    from gpujl.backends.foreign import Foreign
    from gpujl.backends.numba import driver, kernels, operators
    from gpujl.backends.operators import Hadamard

    def array(shape, dtype):
        return Foreign(256, shape, np.empty(shape, dtype).strides, np.dtype(dtype), None)

    def typed(a):
        if isinstance(a, Foreign):
            return types.Array(from_dtype(a.dtype), a.ndim, "A")
        return from_dtype(np.asarray(a).dtype)

    seen = {}
    patch = {
        "launch": lambda kernel, items, *args: seen.setdefault((kernel, tuple(map(typed, args)))),
        "scratch": array,
    }
    resident = lambda op, name, build: array(build().shape, build().dtype)  # noqa: E731
    with (
        mock.patch.multiple(driver, **patch),
        mock.patch.multiple(operators, resident=resident, **patch),
    ):
        for given, result in ("f4", "f4"), ("f8", "f8"), ("f2", "f2"), ("?", "f4"):
            x, y = array((2, 4096), given), array((2, 8), result)
            rows = Csr(array((3,), result), array((3,), "i4"), array((3,), "i4"), 4096)
            operators.hadamard(
                Hadamard(in_dim=4096, out_dim=4096, key=None), x, array(x.shape, result)
            )
            for kind, name in (
                (gpujl.FJLT, "sampled"),
                (gpujl.SparseJL, "hashed"),
                (gpujl.Gaussian, "dense"),
            ):
                op = kind(4096, 8)._operator
                getattr(operators, name)(op, x, y)
                if op.takes_csr:
                    getattr(operators, name + "_csr")(op, rows, y)
            operators.hashed(gpujl.SparseJL(8, 4096)._operator.transposed, x, y)
            operators.densify(rows, y.dtype)
    # Numba asks for the device even when it is told the architecture.
    device = SimpleNamespace(compute_capability=(8, 0))
    mock.patch("numba.cuda.dispatcher.get_current_device", lambda: device).start()
    for kernel, signature in seen:
        ptx, _ = cuda.compile_ptx(kernel.py_func, types.void(*signature), cc=(8, 0))
        doubles = "float64" in str(signature) or kernel is kernels.dense_block
        assert doubles or not re.search(r"\.f64", ptx), (kernel, signature)
    print(len({kernel for kernel, _ in seen}))


def test_numba_kernels_compile_to_ptx_without_stray_float64():
    env = {"NUMBA_ENABLE_CUDASIM": "0", "PYTHONPATH": os.path.dirname(__file__)}
    assert python("import test_compilation as t; t.compile_numba_kernels()", env=env) == "13"
