"""Checks of arguments that every layer shares."""

import importlib
import math
import operator
import os
from contextlib import suppress
from types import ModuleType
from typing import Any

MAX_DIM = 2**62


def integer(name: str, value: Any, low: int, high: int = MAX_DIM) -> int:
    """A whole number of any numeric type, as a Python int in [low, high]."""
    if not isinstance(value, int):
        value = value.item() if getattr(value, "ndim", None) == 0 else value
        with suppress(TypeError, ValueError, ArithmeticError):
            value = int(value) if not isinstance(value, bool) and int(value) == value else value
    return _exact(name, value, low, high)


def _exact(name: str, value: Any, low: int, high: int) -> int:
    if not isinstance(value, int) and hasattr(value, "__index__"):
        value = operator.index(value)
    if isinstance(value, bool) or not isinstance(value, int):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if not low <= value <= high:
        bound = f"at least {low}" if value < low else f"at most {high}"
        raise ValueError(f"{name} must be {bound}, not {value}")
    return value


def seed(value: Any, name: str = "seed") -> int:
    """A float is refused: it may be a seed that has lost its last digits."""
    return _exact(name, value, 0, 2**64 - 1)


def fraction(name: str, value: float) -> float:
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value}")
    return float(value)


def fits(what: str, shape: tuple[int, ...], itemsize: int) -> None:
    """Refuse an array larger than the machine's memory, which the system might grant lazily."""
    size = math.prod(shape) * itemsize
    if size > 2**30 and size > (memory := _memory()):
        raise MemoryError(
            f"{what} of shape {shape} needs {size / 2**30:,.1f} GiB, "
            f"but this machine has {memory / 2**30:,.1f} GiB"
        )


def _memory() -> int:
    if not hasattr(os, "sysconf"):  # Windows commits memory as it grants it.
        return 2**47
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    try:
        with open("/sys/fs/cgroup/memory.max") as limit:
            return min(memory, int(limit.read()))
    except (OSError, ValueError):
        return memory


def install_hint(extra: str) -> str:
    return f"run `pip install '.[{extra}]'` in a clone of gpujl"


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(f"this needs {module.split('.')[0]}: {install_hint(extra)}") from error
