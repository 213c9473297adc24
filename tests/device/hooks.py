"""The three places where CuPy and numba-cuda do not simply hand PTX to the driver."""

import ctypes
import importlib.machinery
import mmap
import os
import platform
import re
import struct
import subprocess
import sys
from importlib import metadata
from pathlib import Path

from device import build

# Machine code for a jump to the address that follows it.
_JUMP = {"x86_64": b"\xff\x25\0\0\0\0", "aarch64": struct.pack("<II", 0x58000050, 0xD61F0200)}


def _symbols(*arguments):
    return subprocess.check_output(["nm", *map(str, arguments)], text=True)


def _redirect_runtime(library, module):
    """Make the CUDA runtime inside CuPy jump to runtime.cpp."""
    wheel = next(d.name for d in metadata.distributions() if d.name.startswith("cupy"))
    os.environ["SOFTWARE_DEVICE_RUNTIME"] = re.search(r"\d+", wheel)[0] + "000"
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

    # cuBLAS's products are in cublas.cpp, which is found first. CuPy loads only if the rest of it,
    # and all of cuSPARSE, exist by name.
    for prefix in "cublas", "cusparse":
        binding = next(Path(module.__file__).parents[1].glob(f"libs/{prefix}.*.so"))
        needed = re.findall(rf"U ({prefix}\w+)@+(\S+)", _symbols("-D", binding))
        soname, names = needed[0][1], [name for name, _ in needed]
        for name in {soname, soname.replace("cublas", "cublasLt")}:
            ctypes.CDLL(str(build.placeholder(name, names)))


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
        ("numba.cuda.codegen", _offer_ptx),
    )

    def __init__(self, library):
        self.library = library

    def find_spec(self, name, path, target=None):
        if (hook := dict(self.HOOKS).get(name)) is None:
            return None
        assert name not in sys.modules
        spec = importlib.machinery.PathFinder.find_spec(name, path)
        execute = spec.loader.exec_module
        spec.loader.exec_module = lambda module: (execute(module), hook(self.library, module))
        return spec
