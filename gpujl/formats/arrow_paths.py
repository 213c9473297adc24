"""Paths into nested Arrow columns: by field through structs, and by ``*`` through lists."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpujl import _checks
from gpujl.formats import text
from gpujl.formats.errors import FormatError

Path = tuple[str, ...]
_SPARK = ["type", "size", "indices", "values"]


def arrow(module: str = "") -> Any:
    return _checks.require(f"pyarrow.{module}".rstrip("."), "formats")


def _is_list(kind: Any) -> bool:
    types = arrow("types")
    return types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)


def is_number(kind: Any) -> bool:
    return arrow("types").is_floating(kind) or arrow("types").is_integer(kind)


def is_text(kind: Any) -> bool:
    return str(kind) in ("string", "large_string", "string_view")


def _is_spark(kind: Any) -> bool:
    return arrow("types").is_struct(kind) and [field.name for field in kind] == _SPARK


def _plain(column: Any) -> Any:
    """Without an extension type. A tensor of several axes becomes lists of its last one."""
    pa, kind = arrow(), column.type
    column = getattr(column, "storage", column)
    if isinstance(kind, pa.FixedShapeTensorType) and len(kind.shape) > 1:
        if kind.permutation not in (None, sorted(kind.permutation or [])):
            raise FormatError("its tensors are stored with permuted axes: save them in C order")
        size, width = kind.storage_type.list_size, kind.shape[-1]
        values = column.values[column.offset * size : (column.offset + len(column)) * size]
        rows = pa.FixedSizeListArray.from_arrays(values, width)
        return pa.FixedSizeListArray.from_arrays(rows, size // width, mask=column.is_null())
    return column


def leaves(column: Any, path: Path) -> Iterator[tuple[Path, Any]]:
    """Each list of numbers and each text in a column."""
    column = _plain(column)
    if (
        is_text(kind := column.type)
        or _is_spark(kind)
        or (_is_list(kind) and is_number(kind.value_type))
    ):
        yield path, column
    elif _is_list(kind):
        yield from leaves(column.flatten(), (*path, "*"))
    elif arrow("types").is_struct(kind):
        for field, child in zip(kind, column.flatten(), strict=True):
            yield from leaves(child, (*path, field.name))


def leaf(column: Any, path: Path) -> tuple[Any, np.ndarray | None]:
    """What lies at the rest of a path, and if lists lead there, the row that each item is from."""
    column, rows = _plain(column), None
    for step in path:
        if step == "*":
            counts = np.maximum(lengths(column), 0)
            rows = np.repeat(np.arange(len(column)) if rows is None else rows, counts)
        column = _plain(
            column.flatten() if step == "*" else column.flatten()[column.type.get_field_index(step)]
        )
    return column, rows


def lengths(column: Any) -> np.ndarray:
    """Of each list, or -1 for a null."""
    if not _is_spark(column.type):
        return column.value_lengths().fill_null(-1).to_numpy()
    dense, size, _, values = column.flatten()
    return np.where(
        dense.fill_null(1).to_numpy() == 1, lengths(values), size.fill_null(-1).to_numpy()
    )


def dtype_of(kind: Any) -> np.dtype | None:
    """None for text."""
    kind = kind.field("values").type if _is_spark(kind) else kind
    return None if is_text(kind) else np.dtype(kind.value_type.to_pandas_dtype())


def matrix(
    column: Any, width: int, dtype: np.dtype, where: Callable[[int], str], key: str
) -> tuple[np.ndarray, np.ndarray]:
    """The vectors, and which are null. Those hold zeros."""
    if is_text(column.type):
        cells = [cell or "" for cell in column.to_pylist()]
        plain = [cell[1:-1] if cell[:1] + cell[-1:] == "[]" else "" for cell in cells]
        return text.parse_rows(
            plain, ",", lambda i: (where(i), text.values_of_cell(where(i), cells[i])), width, dtype
        )
    sizes, lists = lengths(column), column.flatten()[3] if _is_spark(column.type) else column
    nulls, values = sizes < 0, lists.flatten()
    for row in np.flatnonzero(~nulls & (sizes != width))[:1]:
        also = ", and holds null elements" * (
            lists[row].is_valid and lists[row].values.null_count > 0
        )
        raise FormatError(
            f"{key} is ragged: {where(row)} has {sizes[row]} values, not {width}{also}"
        )
    counts = np.maximum(lengths(lists), 0)
    if values.null_count:
        row = np.searchsorted(np.cumsum(counts), values.is_null().index(True).as_py(), "right")
        raise FormatError(f"{where(row)} of {key} holds a null element")
    if lists is column and not nulls.any():
        return values.to_numpy().reshape(-1, width), nulls
    vectors, rows = np.zeros((len(nulls), width), dtype), np.repeat(np.arange(len(nulls)), counts)
    places = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
    if lists is not column:  # Spark's sparse rows say where their values belong.
        dense, _, indices, _ = column.flatten()
        listed, found = (
            dense.fill_null(1).to_numpy() == 0,
            indices.flatten().fill_null(-1).to_numpy(),
        )
        if len(found) != counts[listed].sum() or ((found < 0) | (found >= width)).any():
            raise FormatError(f"the indices of a sparse vector in {key} do not fit it")
        places[listed[rows]] = found
    vectors[rows, places] = values.to_numpy()
    return vectors, nulls


def _lists(like: Any, values: Any, counts: np.ndarray, size: int) -> Any:
    """Lists of ``values``, of the kind ``like``. A count below 0 is a null."""
    pa, nulls = arrow(), counts < 0
    item, mask = like.value_field.with_type(values.type), pa.array(nulls) if nulls.any() else None
    if pa.types.is_fixed_size_list(like) and len(values) == len(counts) * size:
        return pa.FixedSizeListArray.from_arrays(values, type=pa.list_(item, size), mask=mask)
    offsets = np.cumsum(np.append(0, np.maximum(counts, 0)), dtype=np.int64)
    if pa.types.is_large_list(like):
        return pa.LargeListArray.from_arrays(offsets, values, type=pa.large_list(item), mask=mask)
    return pa.ListArray.from_arrays(offsets, values, type=pa.list_(item), mask=mask)


def to_lists(vectors: np.ndarray, nulls: np.ndarray | None, like: Any) -> Any:
    nulls = np.zeros(len(vectors), bool) if nulls is None else nulls
    kept = (
        vectors if arrow("types").is_fixed_size_list(like) or not nulls.any() else vectors[~nulls]
    )
    return _lists(
        like, arrow().array(kept.ravel()), np.where(nulls, -1, vectors.shape[1]), vectors.shape[1]
    )


def replaced(column: Any, path: Path, vectors: np.ndarray, nulls: np.ndarray) -> Any:
    """The column with new vectors at the rest of a path, in the layout of the old."""
    pa, kind, column = arrow(), column.type, _plain(column)
    if isinstance(kind, pa.FixedShapeTensorType):
        new = pa.fixed_shape_tensor(
            pa.from_numpy_dtype(vectors.dtype), [*kind.shape[:-1], vectors.shape[1]]
        )
        rows = np.zeros((len(column), new.storage_type.list_size), vectors.dtype)
        absent = column.is_null().to_numpy(zero_copy_only=False)
        rows[~absent if path else slice(None)] = vectors.reshape(-1, rows.shape[1])
        return pa.ExtensionArray.from_storage(new, to_lists(rows, absent, new.storage_type))
    if is_text(kind := column.type):
        cells = zip(text.format_rows(vectors, ", "), nulls, strict=True)
        return pa.array([None if null else f"[{row}]" for row, null in cells], kind)
    if _is_list(kind) and not path:
        return to_lists(vectors, nulls, kind)
    if _is_list(kind):
        inner = replaced(column.flatten(), path[1:], vectors, nulls)
        return _lists(
            pa.list_(kind.value_field) if pa.types.is_fixed_size_list(kind) else kind,
            inner,
            lengths(column),
            0,
        )
    children = column.flatten()
    if path:
        place = kind.get_field_index(path[0])
        children[place] = replaced(children[place], path[1:], vectors, nulls)
    else:  # Spark's vectors are always of doubles.
        dense = pa.array(np.ones(len(column), int)).cast(children[0].type)
        values = to_lists(vectors.astype(float), nulls, children[3].type)
        children = [dense, *(pa.nulls(len(column), child.type) for child in children[1:3]), values]
    fields = [field.with_type(child.type) for field, child in zip(kind, children, strict=True)]
    return pa.StructArray.from_arrays(children, fields=fields, mask=column.is_null())
