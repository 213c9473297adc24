"""A column with a vector in each row: of pandas, of polars, of Arrow, or a plain sequence."""

from importlib.util import find_spec
from typing import Any

import numpy as np

from gpujl.arrays.dtypes import is_number


def _lone_column(x: Any) -> Any:
    """A table that has one column stands for it."""
    names: Any = getattr(x, "column_names", getattr(x, "columns", ()))
    return x[names[0]] if len(names) == 1 and len(getattr(x, "shape", ())) == 2 else x


def _first(x: Any) -> Any:
    """Its first item that is not null."""
    for item in x:
        item = item.as_py() if hasattr(item, "as_py") else item
        if not _is_null(item):
            return item
    return None


def _is_null(item: Any) -> bool:
    return (
        item is None
        or type(item).__name__ == "NAType"
        or (isinstance(item, float) and item != item)
    )


def _is_row(item: Any) -> bool:
    return (
        hasattr(item, "__len__")
        and not isinstance(item, str | bytes | dict)
        and getattr(item, "ndim", 1) > 0
    )


def _is_arrow(x: Any) -> bool:
    if hasattr(x, "iloc"):  # pandas would convert any column.
        return hasattr(getattr(x, "dtype", None), "pyarrow_dtype")
    return hasattr(x, "__arrow_c_array__") or hasattr(x, "__arrow_c_stream__")


def _ragged(row: int, found: object, first: object) -> ValueError:
    return ValueError(f"the rows are ragged: row {row} has {found} values, but row 0 has {first}")


def _from_arrow(x: Any) -> np.ndarray | None:
    import pyarrow as pa

    whole = pa.chunked_array([pa.array(x)] if hasattr(x, "__arrow_c_array__") else x)
    column, shape = (
        whole.chunk(0) if whole.num_chunks == 1 else whole.combine_chunks(),
        [len(whole)],
    )
    if isinstance(column.type, pa.FixedShapeTensorType):
        _refuse_nulls(column, shape)
        _refuse_nulls(column.storage.flatten(), [*shape, *column.type.shape])
        return column.to_numpy_ndarray()
    if not hasattr(column, "value_lengths"):
        return None
    while hasattr(column, "value_lengths"):
        _refuse_nulls(column, shape)
        sizes = column.value_lengths().to_numpy()
        for i in np.flatnonzero(sizes != sizes[:1])[:1]:
            raise _ragged(int(np.unravel_index(i, shape)[0]), sizes[i], sizes[0])
        shape.append(int(sizes[0]) if len(sizes) else getattr(column.type, "list_size", 0))
        column = column.flatten()
    _refuse_nulls(column, shape)
    return column.to_numpy(zero_copy_only=False).reshape(shape)


def _refuse_nulls(column: Any, shape: list[int]) -> None:
    if column.null_count:
        row = np.unravel_index(column.is_null().index(True).as_py(), shape)[0]
        raise ValueError(f"row {row} {'holds a null' if shape[1:] else 'is null'}: drop or fill it")


def _from_rows(x: Any) -> np.ndarray:
    rows = []
    for number, item in enumerate(x):
        if _is_null(item):
            raise ValueError(f"row {number} is null: drop or fill it")
        rows.append(row := np.asarray(item))
        if not is_number(row.dtype) or np.ma.is_masked(item):
            raise ValueError(f"row {number} holds a null, or something else that is no real number")
        if row.shape != rows[0].shape:
            raise _ragged(number, *(" x ".join(map(str, r.shape)) or 1 for r in (row, rows[0])))
    return np.stack(rows)


def as_batch(x: Any) -> np.ndarray | None:
    """None if ``x`` is no such column. Arrow's memory is not copied where it is flat."""
    x = _lone_column(x)
    if len(getattr(x, "shape", (0,))) != 1 or hasattr(x, "column_names") or not _is_row(x):
        return None
    if _is_arrow(x) and find_spec("pyarrow"):
        return _from_arrow(x)
    if getattr(getattr(x, "dtype", None), "kind", "O") != "O" or not _is_row(_first(x)):
        return None
    if hasattr(x, "explode") and not hasattr(x, "iloc"):  # polars, with no pyarrow beside it.
        x = x.to_list() if x.null_count() or x.explode().null_count() else x.to_numpy()
    return x if getattr(x, "ndim", 1) > 1 else _from_rows(x)
