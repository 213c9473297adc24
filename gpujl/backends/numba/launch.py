"""Compiling a Numba CUDA kernel for the types of its arguments, and launching it by their names."""

import ctypes
import inspect
import warnings
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numba import config, cuda

from gpujl.arrays import Csr, DeviceView
from gpujl.backends.cuda import memory

SIMULATED = bool(config.ENABLE_CUDASIM)
# In the simulator each is a thread of the host.
THREADS, MOST_BLOCKS = (3, 2) if SIMULATED else (256, 2**31 - 1)
Pointer = Any  # ``p[i]`` works, with no bounds and no negative wrapping.

# Small batches have small grids; there is nothing for the user to mend.
warnings.filterwarnings("ignore", message=r".*Grid size \d+ will likely result in GPU under-util")


def device_function(function: Callable[..., Any]) -> Any:
    if SIMULATED and "cuda" not in function.__code__.co_names:  # It needs no simulating.
        return np.errstate(all="ignore")(function)
    return cuda.jit(device=True)(function)


def current_device() -> int:
    return 0 if SIMULATED else int(cuda.get_current_device().id)


def stream_object(handle: int) -> Any:
    return cuda.external_stream(handle) if handle else 0


@cache
def _compiled(kernel: Callable[..., None], kinds: tuple[tuple[bool, str], ...], device: int) -> Any:
    if SIMULATED:
        return cuda.jit(kernel)
    parameters = (f"CPointer({name})" if is_pointer else name for is_pointer, name in kinds)
    with memory.beside_capture():
        return cuda.jit(f"void({', '.join(parameters)})")(kernel)


def _kind(value: DeviceView | float) -> tuple[bool, str]:
    if isinstance(value, DeviceView):  # Numba has no bfloat16 arrays: they travel as their bits.
        return True, {"bfloat16": "uint16", "bool": "uint8"}.get(name := value.dtype.name, name)
    return False, value.dtype.name if isinstance(value, np.generic) else "int64"


class _Simulated:
    """A pointer for the simulator, whose device memory is the host's."""

    def __init__(self, view: DeviceView) -> None:
        low, high = view.extent() if view.nbytes else (view.address, view.address)
        memory = (ctypes.c_char * (high - low)).from_address(low)
        self.values = np.frombuffer(memoryview(memory), _kind(view)[1])
        self.first = (view.address - low) // view.dtype.itemsize

    def __getitem__(self, index: int) -> Any:
        return self.values[self.first + int(index)]

    def __setitem__(self, index: int, value: Any) -> None:
        self.values[self.first + int(index)] = value


class Launch:
    """A kernel with the arguments that a plan fixes. A call gives the others, which come first."""

    def __init__(self, kernel: Callable[..., None], shared: int = 0, **fixed: Any) -> None:
        names = list(inspect.signature(kernel).parameters)
        self._kernel, self._shared, self._names = kernel, shared, names[: len(names) - len(fixed)]
        self._fixed = [fixed[name] for name in names[len(self._names) :]]
        self._configured = lru_cache(16)(self._configure)
        self._kinds: tuple[tuple[bool, str], ...] = ()

    def _configure(self, blocks: int, stream: int) -> Any:
        kernel = _compiled(self._kernel, self._kinds, current_device())
        return kernel[blocks, THREADS, stream_object(stream), self._shared]

    def __call__(self, blocks: int, stream: int, **given: Any) -> None:
        """The types of ``given`` must be the same in every call."""
        values = [given[name] for name in self._names] + self._fixed
        self._kinds = self._kinds or tuple(map(_kind, values))
        if SIMULATED:
            values = [_Simulated(v) if type(v) is DeviceView else v for v in values]
            self._configure(min(blocks, MOST_BLOCKS), 0)(*values)
        else:
            values = [v.address if type(v) is DeviceView else v for v in values]
            self._configured(min(blocks, MOST_BLOCKS), stream)(*values)

    def on_rows(self, blocks: int, x: DeviceView, y: DeviceView) -> None:
        """For a kernel that opens with ``x, x_stride, y, y_stride, rows``."""
        x_stride, y_stride = x.strides[0] // x.dtype.itemsize, y.strides[0] // y.dtype.itemsize
        self(blocks, x.stream, x=x, x_stride=x_stride, y=y, y_stride=y_stride, rows=y.shape[0])

    def on_csr(self, blocks: int, x: Csr[DeviceView], y: DeviceView) -> None:
        """For a kernel that opens with ``data, indices, indptr, y, y_stride, rows``."""
        parts = {"data": x.data, "indices": x.indices, "indptr": x.indptr}
        y_stride = y.strides[0] // y.dtype.itemsize
        self(blocks, x.data.stream, **parts, y=y, y_stride=y_stride, rows=len(y))


def blocks_for(threads: int) -> int:
    return -(-threads // THREADS)
