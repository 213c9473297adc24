"""Facts about arrays that hold on the host and on a device alike."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

Array = Any  # A NumPy, CuPy or Numba device array.
CHUNK = 2**22  # Elements copied at a time where a layout or type needs a copy.
_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)


@dataclass(frozen=True)
class Csr:
    """Sparse rows. ``indptr`` need not start at 0, so a slice copies and reads nothing."""

    data: Array
    indices: Array
    indptr: Array
    width: int

    @property
    def shape(self) -> tuple[int, int]:
        return (self.indptr.shape[0] - 1, self.width)

    @property
    def dtype(self) -> np.dtype:
        return self.data.dtype

    def __getitem__(self, rows: slice) -> "Csr":
        return replace(self, indptr=self.indptr[rows.start : rows.stop + 1])

    def trimmed(self) -> "Csr":
        """Host rows without the entries of other rows."""
        kept = slice(self.indptr[0], self.indptr[-1])
        return Csr(self.data[kept], self.indices[kept], self.indptr - kept.start, self.width)

    def entry_rows(self) -> np.ndarray:
        """The row of each entry of trimmed host rows."""
        return np.repeat(np.arange(self.shape[0]), np.diff(self.indptr))


def result_dtype(dtype: np.dtype) -> np.dtype:
    if dtype is _FLOAT32 or dtype is _FLOAT64:
        return dtype
    if dtype.kind in "biu":
        return np.result_type(dtype, np.float32)
    if dtype.char in "efd" or dtype.type.__name__ == "bfloat16":
        return dtype if dtype.isnative else dtype.newbyteorder("=")
    raise TypeError(
        f"gpujl takes float16, bfloat16, float32, float64, integers and bools, not {dtype}"
    )


def sum_dtype(dtype: np.dtype) -> np.dtype:
    """The type in which results of type ``dtype`` are summed."""
    return _FLOAT64 if dtype.itemsize == 8 else _FLOAT32


def spans(total: int, step: int) -> Iterator[slice]:
    step = max(1, step)
    return (slice(start, min(start + step, total)) for start in range(0, total, step))


def has_flat_rows(a: Array) -> bool:
    """Whether ``a.reshape(-1, width)`` is a view."""
    axes = [(n, stride) for n, stride in zip(a.shape[:-1], a.strides[:-1], strict=True) if n > 1]
    return all(axes[i - 1][1] == math.prod(axes[i]) for i in range(1, len(axes)))


def extent(address: int, a: Array) -> tuple[int, int]:
    """The addresses [low, high) that ``a`` may touch, given that of its first element."""
    reach = [(n - 1) * stride for n, stride in zip(a.shape, a.strides, strict=True)]
    low = address + sum(step for step in reach if step < 0)
    return low, address + sum(step for step in reach if step > 0) + a.dtype.itemsize
