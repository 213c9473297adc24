"""How operators are applied. ``operators`` has the protocol and ``door`` the entry point."""

import ctypes
import importlib
import sys
from functools import cache
from typing import Any

from gpujl import _checks

# The module ``gpujl.backends.<name>``, and for a GPU back end the extras that install it.
# GPU back ends stand in order of preference.
EXTRAS = {
    "reference": None,
    "cpu": None,
    "cupy": "cu{cuda}",
    "numba": "numba-cu{cuda}",
}


def check_name(name: str) -> None:
    if name not in EXTRAS:
        raise ValueError(f"backend must be one of {', '.join(EXTRAS)}, not {name!r}")


def on_gpu(name: str) -> bool:
    return EXTRAS[name] is not None


@cache
def driver_version() -> int | None:
    """The newest major version of CUDA that the NVIDIA driver runs, if there is one."""
    version = ctypes.c_int()
    try:
        library = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
        return None if library.cuDriverGetVersion(ctypes.byref(version)) else version.value // 1000
    except OSError:
        return None


def _cure(name: str) -> str:
    install = _checks.install_hint(
        (EXTRAS[name] or "").format(cuda=13 if (driver_version() or 0) >= 13 else 12)
    )
    if (driver_version() or 0) < 12:
        return f"it needs an NVIDIA GPU with driver 525 or later; then {install}"
    return f"check that nvidia-smi lists a GPU, and {install}"


@cache
def get(name: str) -> Any:
    """The back end of that name, or an error that says why it cannot be used and what to do."""
    check_name(name)
    if not on_gpu(name):
        return importlib.import_module(f"{__name__}.{name}")
    try:
        module = importlib.import_module(f"{__name__}.{name}")
        module.check()
    except Exception as error:  # Each library has errors of its own for a missing driver.
        cause = next(iter(str(error).strip().splitlines()), type(error).__name__)
        raise RuntimeError(f"the {name} back end is unusable ({cause}): {_cure(name)}") from error
    return module


def problem(name: str) -> str | None:
    try:
        get(name)
    except RuntimeError as error:
        return str(error)
    return None


def best_gpu() -> str | None:
    return next((name for name in EXTRAS if on_gpu(name) and problem(name) is None), None)


def best() -> str:
    """A usable GPU back end, or else ``cpu``. With no driver, none is even imported."""
    return (driver_version() and best_gpu()) or "cpu"
