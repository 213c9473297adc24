"""Compiling kernels on first use, and keeping them on disk."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import register_jitable

from gpujl import _random

# Kernels allocate nothing, so they do without reference counts.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}

# Numba notices changes to a kernel's own file only, and kernels draw on their neighbours.
_SOURCES = [*sorted(Path(__file__).parent.glob("*.py")), Path(_random.__file__)]
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:12]

# Numba has no 16-bit floats on the CPU. They travel as integers, told apart by signedness.
FLOAT16, BFLOAT16 = types.uint16, types.int16

if hasattr(os, "register_at_fork"):  # A child must not inherit the lock in mid-compilation.
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )

helper = register_jitable(**_OPTIONS)
inlined = register_jitable(forceinline=True, **_OPTIONS)
mix = inlined(_random.mix)


class Kernel:
    """A function compiled once for each pair of element types, whatever the strides.

    The first two arguments are arrays, whose types must decide those of the others.
    Integers arrive as int64, except that ``np.uint64`` stays unsigned.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        function.__qualname__ += "_" + _DIGEST
        self._function = function
        self._keep: list[Any] = []  # The owners of the machine code.
        self._compiled: dict[tuple[Any, ...], Callable[..., Any]] = {}

    def __call__(self, *args: Any) -> Any:
        key = args[0].dtype, args[1].dtype
        if (compiled := self._compiled.get(key)) is None:
            compiled = self._compiled[key] = self._compile(args)
        return compiled(*args)

    def _compile(self, args: tuple[Any, ...]) -> Callable[..., Any]:
        signature = tuple(map(_numba_type, args))
        with global_compiler_lock:
            try:
                self._keep.append(result := _load(self._function, signature))
                entry = result.entry_point
            except Exception:
                entry = self._build(signature)
        views = {
            i: np.dtype(signature[i].dtype.name)
            for i, a in enumerate(args)
            if type(a) is np.ndarray and a.itemsize == 2
        }
        if not views:
            return entry
        return lambda *args: entry(
            *[a.view(views[i]) if i in views else a for i, a in enumerate(args)]
        )

    def _build(self, signature: tuple[Any, ...]) -> Callable[..., Any]:
        try:
            dispatcher = numba.njit(nogil=True, cache=True, **_OPTIONS)(self._function)
            entry = dispatcher.compile(signature)
        except Exception:  # No folder is writable, the disk is full, or the cache is damaged.
            dispatcher = numba.njit(nogil=True, **_OPTIONS)(self._function)
            entry = dispatcher.compile(signature)
        self._keep.append(dispatcher)
        return entry


def _load(function: Callable[..., Any], signature: tuple[Any, ...]) -> Any:
    """A cached kernel, or None. Numba's public way first imports its whole compiler, and SciPy,
    which doubles the start-up time; it remains the fallback should this private call change."""
    return FunctionCache(function)._load_overload(signature, cpu_target.target_context)


def _numba_type(value: Any) -> Any:
    if type(value) is not np.ndarray:
        return types.int64 if isinstance(value, int) else numba.typeof(value)
    halves = {"float16": FLOAT16, "bfloat16": BFLOAT16}
    return types.Array(
        halves.get(value.dtype.name) or numba.from_dtype(value.dtype), value.ndim, "A"
    )
