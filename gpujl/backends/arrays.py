"""Facts about arrays that hold on the host and on a device alike."""

import math
from collections.abc import Callable, Iterator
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

    def sent(self, send: Callable[[np.ndarray, Any], Array], dtype: np.dtype) -> "Csr":
        """Host rows on a device, by way of ``send(array, dtype)``."""
        rows = self.trimmed()
        indices, indptr = (send(a, np.int64) for a in (rows.indices, rows.indptr))
        return Csr(send(rows.data, dtype), indices, indptr, self.width)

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


def row_runs(x: Any, out_width: int, size: int) -> Iterator[slice]:
    """Runs of dense or sparse host rows, each with about ``size`` elements going in or out."""
    if not isinstance(x, Csr):
        yield from spans(x.shape[0], size // max(x.shape[1], out_width))
        return
    first = 0
    while first < x.shape[0]:
        fitting = int(np.searchsorted(x.indptr, np.int64(x.indptr[first]) + size, "right")) - 1
        stop = max(first + 1, min(fitting, first + size // out_width))
        yield slice(first, stop)
        first = stop


def by_rows(run: Callable[[Array, Array], object], x: Array, out: Array) -> None:
    """Call ``run`` on 2-D views: flatten the leading axes, or walk along the shortest."""
    if x.ndim == 2:
        run(x, out)
    elif has_flat_rows(x) and has_flat_rows(out):
        run(x.reshape(-1, x.shape[-1]), out.reshape(-1, out.shape[-1]))
    else:
        axis = min(range(x.ndim - 1), key=lambda axis: x.shape[axis])
        for i in range(x.shape[axis]):
            index = (slice(None),) * axis + (i,)
            by_rows(run, x[index], out[index])


def has_flat_rows(a: Array) -> bool:
    """Whether ``a.reshape(-1, width)`` is a view."""
    axes = [(n, stride) for n, stride in zip(a.shape[:-1], a.strides[:-1], strict=True) if n > 1]
    return all(axes[i - 1][1] == math.prod(axes[i]) for i in range(1, len(axes)))


def extent(address: int, a: Array) -> tuple[int, int]:
    """The addresses [low, high) that ``a`` may touch, given that of its first element."""
    reach = [(n - 1) * stride for n, stride in zip(a.shape, a.strides, strict=True)]
    low = address + sum(step for step in reach if step < 0)
    return low, address + sum(step for step in reach if step > 0) + a.dtype.itemsize
