"""The few calls into the CUDA driver that CuPy and Numba do not both offer."""

import ctypes
import sys
from ctypes import byref, c_int
from functools import cache

_CAPABILITY = 75, 76  # The attributes that hold its major and minor number.


@cache
def _library() -> ctypes.CDLL:
    return ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")


def call(name: str, *arguments: object) -> None:
    """Handles and addresses must come as ctypes values: a Python int would lose its upper half."""
    if status := getattr(_library(), name)(*arguments):
        text = ctypes.c_char_p()
        _library().cuGetErrorString(status, byref(text))
        raise RuntimeError(
            f"{name} failed with CUDA error {status}: {(text.value or b'').decode()}"
        )


@cache
def version() -> float | None:
    """The newest version of CUDA that the NVIDIA driver runs, as 12.4, if there is a driver."""
    try:
        call("cuDriverGetVersion", byref(number := c_int()))
    except (OSError, RuntimeError):
        return None
    return number.value // 1000 + number.value % 1000 / 100


def current_device() -> int | None:
    """None if this thread has no context yet."""
    return None if _library().cuCtxGetDevice(byref(number := c_int())) else number.value


def capability(device: int) -> tuple[int, int]:
    call("cuInit", 0)
    major, minor = c_int(), c_int()
    for value, attribute in zip((major, minor), _CAPABILITY, strict=True):
        call("cuDeviceGetAttribute", byref(value), attribute, device)
    return major.value, minor.value


def fitting_extra(device: int = 0) -> str:
    """CUDA 13 needs driver 580 and compute capability 7.5."""
    try:
        return "cu13" if (version() or 0) >= 13 and capability(device) >= (7, 5) else "cu12"
    except RuntimeError:
        return "cu13"


def mismatch(toolkit: int, device: int) -> str | None:
    """Why a compiler of that major version cannot serve a device, if it cannot."""
    major, minor = capability(device)
    if toolkit > (version() or 0):
        return f"it compiles with CUDA {toolkit}, but the driver runs only CUDA {version()}"
    if toolkit >= 13 and (major, minor) < (7, 5):
        return f"CUDA {toolkit} cannot compile for cuda:{device}, of capability {major}.{minor}"
    return None
