"""Device memory that another library owns, as the CUDA array interface describes it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Foreign:
    """A strided view. Slicing and reshaping are arithmetic on it, and touch no device."""

    address: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: np.dtype
    owner: Any
    stream: int | None = None  # A handle; 1 is the legacy default stream.
    read_only: bool = False
    device: int | None = None
    # The owner's allocator, for scratch memory: from a size to (address, size, owner).
    allocate: Callable[[int], tuple[int, int, Any]] | None = None

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, index: Any) -> "Foreign":
        """Integers and forward slices of the first axes."""
        address, shape, strides = self.address, list(self.shape), list(self.strides)
        for axis, part in reversed(list(enumerate(index if isinstance(index, tuple) else [index]))):
            if isinstance(part, slice):
                start, stop, _ = part.indices(shape[axis])
                address, shape[axis] = address + start * strides[axis], stop - start
            else:
                address += part * strides.pop(axis)
                del shape[axis]
        return replace(self, address=address, shape=tuple(shape), strides=tuple(strides))

    def reshape(self, _: int, width: int | None = None) -> "Foreign":
        """``(-1)`` of a contiguous view, or ``(-1, width)`` of one with flat rows."""
        if width is None:
            return replace(self, shape=(self.size,), strides=(self.dtype.itemsize,))
        axes = zip(self.shape[:-1], self.strides[:-1], strict=True)
        step = [width * self.dtype.itemsize, *(stride for n, stride in axes if n > 1)][-1]
        return replace(self, shape=(self.size // width, width), strides=(step, self.strides[-1]))

    @property
    def __cuda_array_interface__(self) -> dict[str, Any]:
        return {
            "version": 3,
            "data": (self.address, self.read_only),
            "shape": self.shape,
            "strides": self.strides,
            "typestr": self.dtype.str,
            "stream": self.stream,
        }


def on_device(a: Any) -> bool:
    return hasattr(a, "__cuda_array_interface__")


def describe(a: Any) -> Foreign:
    if isinstance(a, Foreign):
        return a
    interface = a.__cuda_array_interface__
    if interface.get("mask") is not None:
        raise ValueError("masked device arrays are not supported: fill the masked entries first")
    dtype = getattr(a, "dtype", None)  # The interface has no name for bfloat16.
    dtype = dtype if isinstance(dtype, np.dtype) else np.dtype(interface["typestr"])
    shape, (address, read_only) = tuple(interface["shape"]), interface["data"]
    strides = interface.get("strides") or [
        dtype.itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape))
    ]
    if not dtype.isnative or any(n % dtype.itemsize for n in (address, *strides)):
        raise ValueError(f"a device array must hold aligned {dtype.name} in native byte order")
    return Foreign(address, shape, tuple(strides), dtype, a, interface.get("stream"), read_only)
