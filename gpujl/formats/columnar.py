"""What Parquet and Arrow share: record batches whose vectors are columns of lists."""

import json
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from gpujl import _checks
from gpujl.arrays.layout import spans
from gpujl.formats.base import Chunk, Format, FormatError, Output, held_dtype, rows_per_chunk

DTYPES = ("float32", "float16", "float64")


def arrow(module: str = "") -> Any:
    return _checks.require(f"pyarrow.{module}".rstrip("."), "formats")


@contextmanager
def faults() -> Iterator[None]:
    """pyarrow reports damage as an OSError with no number, or as an error of its own."""
    try:
        yield
    except (arrow().ArrowException, OSError) as error:
        if isinstance(error, MemoryError) or getattr(error, "errno", None):
            raise
        raise FormatError(f"it is truncated or damaged ({error})") from None


def _holds_numbers(kind: Any) -> bool:
    types = arrow("types")
    lists = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
    return lists and (types.is_floating(kind.value_type) or types.is_integer(kind.value_type))


def _lengths(column: Any) -> np.ndarray:
    """Of each list, or -1 for a null."""
    return column.value_lengths().fill_null(-1).to_numpy()


def to_lists(vectors: np.ndarray, nulls: np.ndarray | None, kind: Any) -> Any:
    pa = arrow()
    mask = pa.array(nulls) if nulls is not None and nulls.any() else None
    if pa.types.is_fixed_size_list(kind):
        return pa.FixedSizeListArray.from_arrays(pa.array(vectors.ravel()), type=kind, mask=mask)
    kept = np.ones(len(vectors), bool) if mask is None or nulls is None else ~nulls
    offsets = np.cumsum(np.append(0, kept), dtype=np.int64) * vectors.shape[1]
    maker = pa.LargeListArray if pa.types.is_large_list(kind) else pa.ListArray
    values = vectors if mask is None else vectors[kept]
    return maker.from_arrays(offsets, pa.array(values.ravel()), type=kind, mask=mask)


class Columnar(Format):
    """A chunk's ``rest`` is its record batch."""

    schema: Any

    @abstractmethod
    def batches(self, rows: int, columns: list[str] | None = None) -> Iterator[Any]:
        """Record batches of about that many rows, with at least these columns."""

    def declare(self, schema: Any) -> None:
        self.schema = schema
        names = [field.name for field in schema if _holds_numbers(field.type)]
        if not names:
            raise FormatError(
                f"no column holds lists of numbers; it has: {', '.join(schema.names)[:300]}"
            )
        if len(set(schema.names)) < len(schema.names):
            raise FormatError("two of its columns have the same name")
        seen: dict[str, list[int]] = {name: [] for name in names}
        for batch in self.batches(64, names):
            for name in names:
                seen[name] += [n for n in _lengths(batch[name].slice(0, 2**16)).tolist() if n >= 0][
                    :64
                ]
            if all(seen[name] for name in self.options.keys if name in seen) and any(seen.values()):
                break
        for name in names:
            seen[name] = seen[name] or [getattr(schema.field(name).type, "list_size", 0)]
        if not any(map(max, seen.values())):
            raise FormatError(f"no row has a vector in {', '.join(names)}")
        self.dtypes = {
            key: np.dtype(schema.field(key).type.value_type.to_pandas_dtype())
            for key in self.choose_among(seen, "column")
        }

    def _matrix(self, column: Any, key: str, done: int) -> tuple[np.ndarray, np.ndarray]:
        lengths, values = _lengths(column), column.flatten()
        nulls = lengths < 0
        for row in np.flatnonzero(~nulls & (lengths != self.width))[:1]:
            also = ", and holds null elements" * (column[row].values.null_count > 0)
            raise FormatError(
                f"{key} is ragged: row {done + row + 1} has {lengths[row]} values, "
                f"not {self.width}{also}"
            )
        if values.null_count:
            place = values.is_null().index(True).as_py() // self.width
            raise FormatError(
                f"row {done + np.flatnonzero(~nulls)[place] + 1} of {key} holds a null element"
            )
        vectors = values.to_numpy().reshape(-1, self.width)
        if nulls.any():
            vectors, filled = np.zeros((len(nulls), self.width), vectors.dtype), vectors
            vectors[~nulls] = filled
        return vectors, nulls

    def chunks(self) -> Iterator[Chunk]:
        step, done = min(2**16, rows_per_chunk(2 * self.width * len(self.dtypes))), 0
        for whole in self.batches(step):
            for rows in spans(whole.num_rows, step):
                batch = whole[rows]
                read = {key: self._matrix(batch[key], key, done) for key in self.dtypes}
                done += batch.num_rows
                yield Chunk(
                    {k: v[0] for k, v in read.items()}, batch, {k: v[1] for k, v in read.items()}
                )

    def projected(self, output: Output) -> tuple[Any, Iterator[Any]]:
        """The schema and the record batches of the output."""
        pa, schema = arrow(), self.schema
        for key, dtype in output.dtypes.items():
            field = schema.field(key)
            item = field.type.value_field.with_type(
                pa.from_numpy_dtype(held_dtype(dtype, "Arrow", DTYPES))
            )
            if pa.types.is_fixed_size_list(field.type):
                kind = pa.list_(item, output.width)
            else:
                kind = (pa.large_list if pa.types.is_large_list(field.type) else pa.list_)(item)
            schema = schema.set(schema.get_field_index(key), field.with_type(kind))
        # The datasets library stores each column's width, and infers what is not stored.
        with suppress(KeyError, TypeError, ValueError):
            about = json.loads(schema.metadata[b"huggingface"])
            for key in output.dtypes:
                about["info"]["features"].pop(key)
            schema = schema.with_metadata(schema.metadata | {b"huggingface": json.dumps(about)})

        def rebuild(chunk: Chunk) -> Any:
            columns = [
                to_lists(chunk.vectors[f.name], chunk.nulls[f.name], f.type)
                if f.name in chunk.vectors
                else old
                for f, old in zip(schema, chunk.rest.columns, strict=True)
            ]
            return pa.RecordBatch.from_arrays(columns, schema=schema)

        return schema, map(rebuild, output.chunks)
