"""Compiling kernels on first use, and handing them their arguments."""

import os
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numba
import numpy as np
from numba import config, types
from numba.core import serialize
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import NativeValue, models, register_jitable, register_model, unbox

from gpujl import _random
from gpujl.backends.cpu import disk_cache

# Kernels hold no arrays of their own, so they do without reference counts.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}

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


def named(function: Callable[..., Any], variant: tuple[int, ...]) -> Callable[..., Any]:
    """Tell apart the closures of one function, in the cache and in the names of their symbols."""
    function.__name__ = function.__qualname__ = "_".join([function.__name__, *map(str, variant)])
    return function


def aligned_copy(table: np.ndarray) -> np.ndarray:
    """A copy that starts on a cache line."""
    room = np.empty(table.nbytes + 64, np.uint8)
    copy = np.ndarray(table.shape, table.dtype, room, -room.ctypes.data % 64)
    copy[...] = table
    return copy


class Packed(int):
    """A NamedTuple of arguments, laid out once for a plan, and passed as its address.

    The kernel sees the same tuple, with each array as a pointer to its first element.
    """

    values: Any
    memory: np.ndarray


def _words(value: Any) -> list[np.ndarray]:
    if isinstance(value, tuple):
        return [word for field in value for word in _words(field)]
    if isinstance(value, np.ndarray):
        return [np.array(value.ctypes.data, np.uint64)]
    return [np.array(value, _numba_type(value).name).view(np.uint64)]


def packed(values: tuple[Any, ...]) -> Packed:
    memory = np.array(_words(values))
    result = Packed(memory.ctypes.data)
    result.values, result.memory = values, memory
    return result


class _PackedType(types.NamedTuple):
    pass


register_model(_PackedType)(models.TupleModel)


@unbox(_PackedType)
def _unbox_packed(kind: Any, address: Any, c: Any) -> Any:
    pointer = c.context.get_value_type(kind).as_pointer()
    return NativeValue(c.builder.load(c.builder.bitcast(c.pyapi.long_as_voidptr(address), pointer)))


def _element_type(dtype: np.dtype) -> Any:
    return {"float16": FLOAT16, "bfloat16": BFLOAT16}.get(dtype.name) or numba.from_dtype(dtype)


def _field_type(value: Any) -> Any:
    if isinstance(value, tuple):
        return _PackedType([_field_type(field) for field in value], type(value))
    if isinstance(value, np.ndarray):
        return types.CPointer(_element_type(value.dtype))
    return _numba_type(value)


def _numba_type(value: Any) -> Any:
    if isinstance(value, Packed):
        return _field_type(value.values)
    if isinstance(value, np.ndarray):
        return types.Array(_element_type(value.dtype), value.ndim, "A")
    return types.int64 if isinstance(value, int) else numba.typeof(value)


@contextmanager
def _jit_enabled() -> Iterator[None]:
    """Kernels are made of LLVM intrinsics, and mean nothing as Python: NUMBA_DISABLE_JIT, which
    coverage runs set, cannot apply to them."""
    config.reload_config()
    disabled, config.DISABLE_JIT = config.DISABLE_JIT, 0
    try:
        yield
    finally:
        config.DISABLE_JIT = disabled


class Kernel:
    """A function ``f(arguments, x, out, ...)``, compiled once for each pair of element types.

    The types of the two arrays, whatever their strides, must decide those of everything else.
    Integers arrive as int64, except that ``np.uint64`` stays unsigned.
    """

    def __init__(self, function: Callable[..., Any], variant: tuple[int, ...] = ()) -> None:
        self._function = named(function, variant)
        self._compiled: dict[tuple[np.dtype, np.dtype], Any] = {}

    def __call__(self, *args: Any) -> Any:
        return self.entry(*args)(*args)

    def entry(self, *args: Any) -> Callable[..., Any]:
        """The machine code for such arguments. It checks nothing."""
        key = args[1].dtype, args[2].dtype
        if key not in self._compiled:
            with global_compiler_lock:
                if key not in self._compiled:
                    self._compiled[key] = self._load(tuple(map(_numba_type, args)))
        return self._compiled[key].entry_point

    def _load(self, signature: tuple[Any, ...]) -> Any:
        """Loading a kernel this way spares the import of Numba's compiler, and with it SciPy."""
        context, function = cpu_target.target_context, self._function
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        key = str(signature), context.codegen().magic_tuple(), numba.__version__, sys.version
        if saved := disk_cache.load(name, key):
            with suppress(Exception):  # These calls are private to Numba; compiling is not.
                return CompileResult._rebuild(context, *pickle.loads(saved))
        with _jit_enabled():
            dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
            dispatcher.compile(signature)
        _dispatchers.append(dispatcher)
        result = dispatcher.overloads[signature]
        with suppress(Exception):
            disk_cache.save(name, key, serialize.dumps(result._reduce()))
        return result


_dispatchers: list[Any] = []  # They own the machine code.


class Bound(dict[np.dtype, Callable[[np.ndarray, np.ndarray, int], object]]):
    """A kernel ``f(arguments, x, out, first column)`` with its arguments, by the result type."""

    def __init__(self, kernel: Kernel, dtype: np.dtype, arguments: tuple[Any, ...]) -> None:
        self.kernel, self.dtype, self.arguments = kernel, dtype, packed(arguments)

    def __missing__(self, gives: np.dtype) -> Callable[[np.ndarray, np.ndarray, int], object]:
        like = np.empty((1, 1), self.dtype), np.empty((1, 1), gives)
        self[gives] = partial(self.kernel.entry(self.arguments, *like, 0), self.arguments)
        return self[gives]
