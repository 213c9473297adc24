"""Compiling a kernel with g++, and launching it under the checks of runtime.cpp."""

import ctypes
import hashlib
import os
import subprocess
import tempfile
import threading
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from gpujl.backends.arrays import extent

HERE = Path(__file__).parent
BUILD = HERE.parents[1] / "build" / "emulator"
# -Og keeps each load and store of a pack whole, as a GPU issues it.
KERNEL_FLAGS = [
    "-Og", "-fsanitize=thread,signed-integer-overflow,shift", "-fno-sanitize-recover=all",
    "--param=tsan-instrument-func-entry-exit=0", "-fno-strict-aliasing", "-fno-exceptions",
    "-ffp-contract=off", "-w",
]  # fmt: skip
_lock = threading.Lock()


class DeviceError(Exception):
    """Something that a GPU would reject or get wrong."""


@dataclass(frozen=True)
class Gpu:
    shared: int
    multiprocessors: int
    shared_per_multiprocessor: int
    threads_per_multiprocessor: int


GPUS = {
    "sm_75": Gpu(64 * 1024, 40, 64 * 1024, 1024),
    "sm_80": Gpu(163 * 1024, 108, 164 * 1024, 2048),
    "sm_86": Gpu(99 * 1024, 82, 100 * 1024, 1536),
    "sm_90": Gpu(227 * 1024, 132, 228 * 1024, 2048),
}


def _fields(names):
    return [(name, ctypes.c_uint64) for name in names.split()]


class Region(ctypes.Structure):
    _fields_ = _fields("address size granule writable bytes_read bytes_written sectors narrowest")


class Counters(ctypes.Structure):
    _fields_ = _fields("shared_words wavefronts least_wavefronts")


def _build(code, flags, libraries=()):
    name = hashlib.sha256(repr((code, flags, libraries)).encode()).hexdigest()[:24]
    target = BUILD / f"{name}.so"
    if not target.exists():
        BUILD.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=BUILD) as folder:
            # Linking apart keeps the sanitizers' own libraries out.
            compile_ = ["g++", "-std=c++17", "-fPIC", *flags, "-c", "-xc++", "-", "-o", "a.o"]
            for command in compile_, ["g++", "-shared", "a.o", *libraries, "-o", "a.so"]:
                done = subprocess.run(
                    command, input=code, cwd=folder, text=True, capture_output=True
                )
                assert done.returncode == 0, done.stderr
            os.replace(Path(folder, "a.so"), target)
    return ctypes.CDLL(str(target))


@cache
def _runtime():
    runtime = _build((HERE / "runtime.cpp").read_text(), ["-O2", "-w"])
    runtime.emulator_launch.restype = ctypes.c_char_p
    return runtime


class Kernel:
    def __init__(self, source, expression):
        code = f"{(HERE / 'cuda.h').read_text()}\n{source}\nEXPORT({expression})"
        self.library, self.expression = _build(code, KERNEL_FLAGS, (_runtime()._name,)), expression
        self.library.parameters.restype = ctypes.c_char_p
        text = self.library.parameters().decode()
        self.parameters = list(zip(text[: len(text) // 2], text[len(text) // 2 :], strict=True))

    def check(self, blocks, threads, shared, shared_limit, args):
        """What the driver refuses, and the mismatches that it would let through."""
        if not 1 <= blocks < 2**31:
            raise DeviceError(f"a grid of {blocks} blocks")
        if not 1 <= threads <= 1024:
            raise DeviceError(f"a block of {threads} threads")
        if shared > shared_limit:
            raise DeviceError(f"{shared} bytes of shared memory, over the limit of {shared_limit}")
        if len(args) != len(self.parameters):
            raise DeviceError(f"{len(args)} arguments for {len(self.parameters)} parameters")
        for i, (arg, (kind, code)) in enumerate(zip(args, self.parameters, strict=True)):
            null = kind != "v" and arg is None
            given = isinstance(arg, np.ndarray), np.asarray(arg).dtype.char.replace("q", "l")
            if not null and given != (kind != "v", code):
                raise DeviceError(f"argument {i} of {self.expression} has the wrong type: {given}")

    def run(self, blocks, threads, shared, args, first_block=0, counters=None):
        """Returns a region with its counters for each array argument, by position."""
        spans, values = {}, []
        for i, (arg, (kind, _)) in enumerate(zip(args, self.parameters, strict=True)):
            if isinstance(arg, np.ndarray) and arg.size:
                spans[i] = (*extent(arg.ctypes.data, arg), arg.itemsize, kind == "w")
            arg = arg.ctypes.data if isinstance(arg, np.ndarray) else arg
            values.append(np.array(0 if arg is None else arg))
        # An access counts to the last region that holds it: in place, that is the writable one.
        order = sorted(spans, key=lambda i: spans[i][3])
        regions = (Region * len(order))(
            *(Region(a, b - a, size, w, narrowest=16) for a, b, size, w in map(spans.get, order))
        )
        pointers = (ctypes.c_void_p * (len(values) + 2))(*(v.ctypes.data for v in values))
        with _lock:
            error = _runtime().emulator_launch(
                self.library.entry, pointers, first_block, blocks, threads,
                ctypes.c_size_t(shared), regions, len(order), counters and ctypes.byref(counters),
            )  # fmt: skip
        if error:
            raise DeviceError(f"{self.expression}: {error.decode()}")
        return dict(zip(order, regions, strict=True))


kernel = cache(Kernel)
