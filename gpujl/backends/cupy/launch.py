"""Compiling a kernel, and launching it with no more work than its pointers and rows need."""

import ctypes
import struct
import threading
from functools import cache
from typing import Any, NamedTuple

import cupy

from gpujl import _checks
from gpujl.arrays import Csr, DeviceView
from gpujl.backends.cuda import driver, memory
from gpujl.backends.cupy import sources
from gpujl.backends.cupy.sources import Variant
from gpujl.backends.protocol import Unusable

THREADS = 256  # kThreads in common.cuh.
_DEFAULT_SHARED = 48 * 1024  # More must be asked for, per kernel and device.
# The driver takes a pointer to each parameter. Here those two are followed by the first: a Batch.
_PARAMETERS = struct.Struct("PP" + "PPqqqPP")
_launch_kernel = cupy.cuda.driver.launchKernel


class Limits(NamedTuple):
    shared: int  # Bytes that a block may have.
    multiprocessors: int
    arch: int  # As 80 for sm_80.


def _check_compiler(toolkit: int, device: int) -> None:
    if cause := driver.mismatch(toolkit, device):
        raise Unusable(
            f"{cause}: run `pip uninstall cupy-cuda{toolkit}x`, "
            f"then {_checks.install_hint(driver.fitting_extra(device))}"
        )


def check() -> None:
    toolkit = cupy.cuda.nvrtc.getVersion()[0]
    if (driver.version() or 0) >= 12 and toolkit > (driver.version() or 0):
        _check_compiler(toolkit, 0)
    if cupy.cuda.runtime.getDeviceCount() == 0:
        raise RuntimeError("no CUDA device is visible")
    _check_compiler(toolkit, cupy.cuda.runtime.getDevice())


def limits() -> Limits:
    """Of the current device."""
    return _limits(cupy.cuda.runtime.getDevice())


@cache
def _limits(device: int) -> Limits:
    attributes = cupy.cuda.Device(device).attributes
    arch = int(cupy.cuda.Device(device).compute_capability)
    return Limits(
        attributes["MaxSharedMemoryPerBlockOptin"], attributes["MultiProcessorCount"], arch
    )


@cache
def compiled(variant: Variant, device: int) -> Any:
    _check_compiler(cupy.cuda.nvrtc.getVersion()[0], device)
    with memory.beside_capture():
        kernel = cupy.RawKernel(sources.source(variant), variant.name, sources.OPTIONS)
        if (room := _limits(device).shared - kernel.shared_size_bytes) > _DEFAULT_SHARED:
            kernel.max_dynamic_shared_size_bytes = room
    return kernel.kernel


class _Parameters(threading.local):
    def __init__(self) -> None:
        buffer = ctypes.create_string_buffer(_PARAMETERS.size)
        self.place = buffer, ctypes.addressof(buffer)


_parameters = _Parameters()


class Launch:
    """A kernel on the current device, with its block's shape and its ``Arguments``."""

    def __init__(
        self, variant: Variant, threads: int = THREADS, shared: int = 0, **arguments: Any
    ) -> None:
        self.variant, self.threads, self.shared = variant, threads, shared
        self._function = compiled(variant, cupy.cuda.runtime.getDevice()).ptr
        values = {k: v.address if isinstance(v, DeviceView) else v for k, v in arguments.items()}
        self._arguments = ctypes.create_string_buffer(sources.packed(variant.name, values))
        self._address = ctypes.addressof(self._arguments)

    def __call__(self, blocks: int, x: DeviceView | Csr[DeviceView], y: DeviceView) -> None:
        """On x's stream, for as many rows as y has."""
        buffer, address = _parameters.place
        if isinstance(x, Csr):
            x_stride, indices, indptr = 0, x.indices.address, x.indptr.address
            x = x.data
        else:
            x_stride, indices, indptr = x.strides[0] // x.dtype.itemsize, 0, 0
        rows, y_stride = y.shape[0], y.strides[0] // y.dtype.itemsize
        batch = x.address, y.address, x_stride, y_stride, rows, indices, indptr
        _PARAMETERS.pack_into(buffer, 0, address + 16, self._address, *batch)
        _launch_kernel(
            self._function, blocks, 1, 1, self.threads, 1, 1, self.shared, x.stream, address, 0
        )


def blocks_for(threads: int) -> int:
    return -(-threads // THREADS)
