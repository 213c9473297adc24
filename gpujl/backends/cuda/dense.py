"""The steps of a dense product on a GPU, given the two kernels that differ between back ends."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gpujl.arrays import DeviceView
from gpujl.backends.cuda import memory, staging
from gpujl.backends.protocol import Algebra, Library
from gpujl.maps import LinearMap, dense


def _host_entries(m: LinearMap, columns: np.ndarray, dtype: np.dtype) -> np.ndarray:
    from gpujl.backends.cpu.dense import entries

    return entries(m, columns, dtype)


def _is_operand(a: DeviceView) -> bool:
    """cuBLAS takes a stride between rows only if it is at least a row, and fits 32 bits."""
    size = a.dtype.itemsize
    return staging.has_rows(a) and (len(a) == 1 or a.shape[1] <= a.strides[0] // size < 2**31)


def matrix_arguments(m: LinearMap) -> dict[str, Any]:
    """Of the kernels that make entries."""
    return {"out_dim": m.out_dim, "distribution": int(dense.distribution(m)), "key": dense.key(m)}


def matmul_arguments(matrix: DeviceView, add: bool) -> dict[str, Any]:
    row_step, column_step = (stride // matrix.dtype.itemsize for stride in matrix.strides)
    steps = {"row_step": row_step, "column_step": column_step}
    return {
        "matrix": matrix,
        **steps,
        "inner": len(matrix),
        "columns": matrix.shape[1],
        "adds": add,
    }


def algebra(
    library: Library,
    fill: Callable[[LinearMap, int, DeviceView], None],  # (m, first column, block)
    matmul: Callable[[DeviceView, DeviceView, DeviceView, bool], None],
) -> Algebra[DeviceView]:
    def block(like: DeviceView, m: LinearMap, columns: slice, dtype: np.dtype) -> DeviceView:
        entries = memory.scratch(library, like, (columns.stop - columns.start, m.out_dim), dtype)
        fill(m, columns.start, entries)
        return entries

    empty, table = partial(memory.scratch, library), partial(memory.table, library)
    return Algebra(_host_entries, block, empty, table, library.copy, matmul, _is_operand)
