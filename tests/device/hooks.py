"""The places where CuPy and numba-cuda do not simply hand PTX to the driver."""

import ctypes
import importlib.machinery
import mmap
import os
import platform
import re
import struct
import subprocess
import sys
from functools import cache, partial
from importlib import metadata
from pathlib import Path

from device import build

# Machine code for a jump to the address that follows it.
_JUMP = {"x86_64": b"\xff\x25\0\0\0\0", "aarch64": struct.pack("<II", 0x58000050, 0xD61F0200)}


@cache
def _cuda_major():
    """Of the CuPy that is installed."""
    wheels = (d.name for d in metadata.distributions() if d.name.startswith("cupy"))
    return int(re.search(r"\d+", next(wheels, "13"))[0])


def _symbols(*arguments):
    return subprocess.check_output(["nm", *map(str, arguments)], text=True)


def _redirect_runtime(library, module):
    """Make the CUDA runtime inside CuPy, which has one up to 14.2, jump to runtime.cpp."""
    symbols = re.findall(r"^(\w+) [tT] (cuda\w+|PyInit_runtime)$", _symbols(module.__file__), re.M)
    places = {name: int(offset, 16) for offset, name in symbols}
    start = ctypes.cast(ctypes.CDLL(module.__file__).PyInit_runtime, ctypes.c_void_p).value
    base, protect = start - places.pop("PyInit_runtime"), ctypes.CDLL(None).mprotect
    for name, offset in places.items():
        if hasattr(library, name):
            ours, page = (
                ctypes.cast(library[name], ctypes.c_void_p),
                (base + offset) & -mmap.PAGESIZE,
            )
            code = _JUMP[platform.machine()] + bytes(ours)
            protect(ctypes.c_void_p(page), 2 * mmap.PAGESIZE, 7)
            ctypes.memmove(base + offset, code, len(code))

    _load_libraries(Path(module.__file__).parents[1] / "libs")


def _load_libraries(folder):
    """cuBLAS's products are in cublas.cpp, which is found first. CuPy loads only if the rest of it,
    and all of cuSPARSE, exist by name. Real ones are left in place, as torch may need them."""
    from cuda import pathfinder

    for prefix, major in ("cublas", _cuda_major()), ("cusparse", 12):
        try:
            pathfinder.load_nvidia_dynamic_lib(prefix)
        except pathfinder.DynamicLibNotFoundError:
            needed = _symbols("-D", next(folder.glob(f"{prefix}.*.so")))
            for name in {prefix, prefix.replace("cublas", "cublasLt")}:
                names = re.findall(rf"U ({prefix}\w+)", needed)
                ctypes.CDLL(str(build.placeholder(f"lib{name}.so.{major}", names)))


def _redirect_bindings(library, module):
    """From 14.3 on, CuPy calls the runtime, cuBLAS and cuSPARSE through NVIDIA's bindings."""
    for name, capsule in module.__pyx_capi__.items():
        descriptor = ["cudaGetLastError"] * (name.startswith("cusparse") and "Mat" in name)
        for ours in filter(partial(hasattr, library), [name, f"{name}_v2", *descriptor]):
            ctypes.pythonapi.PyCapsule_SetPointer(ctypes.py_object(capsule), library[ours])


def _offer_ptx(library, module):
    """numba-cuda links a cubin, as ever. The device is told the PTX that it was made from."""
    link = module.CUDACodeLibrary.get_cubin

    def get_cubin(self, cc=None):
        cubin = link(self, cc)
        if not hasattr(self, "offered"):
            self.offered = self.get_lto_ptx(cc) if self._lto else self.get_asm_str(cc)
            library.device_offer_ptx(self._entry_name.encode(), self.offered.encode())
        return cubin

    module.CUDACodeLibrary.get_cubin = get_cubin


class AfterImport:
    """Applies each hook when its module is imported, so that it imports nothing by itself."""

    HOOKS = (
        ("cupy_backends.cuda.api.runtime", _redirect_runtime),
        ("cuda.bindings.cyruntime", _redirect_bindings),
        ("nvmath.bindings.cycublas", _redirect_bindings),
        ("nvmath.bindings.cycusparse", _redirect_bindings),
        ("numba.cuda.codegen", _offer_ptx),
    )

    def __init__(self, library):
        self.library = library

    def find_spec(self, name, path, target=None):
        if (hook := dict(self.HOOKS).get(name)) is None:
            return None
        assert name not in sys.modules
        os.environ["SOFTWARE_DEVICE_RUNTIME"] = f"{_cuda_major()}000"
        if (spec := importlib.machinery.PathFinder.find_spec(name, path)) is None:
            return None
        execute = spec.loader.exec_module
        spec.loader.exec_module = lambda module: (execute(module), hook(self.library, module))
        return spec
