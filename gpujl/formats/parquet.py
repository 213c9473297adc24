"""Parquet, through pyarrow. Any input can be written as Parquet, with all its columns."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gpujl.formats.arrow_paths import arrow, to_lists
from gpujl.formats.base import Chunk, Format, FormatError, Options, Output, held_dtype
from gpujl.formats.columnar import DTYPES, Columnar, faults


def _column(name: str, values: Any) -> Any:
    pa = arrow()
    if isinstance(values, np.ndarray) and not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder())
    try:
        return pa.array(values)
    except UnicodeError:
        raise FormatError(
            f"the text in {name!a} is not UTF-8, which Parquet needs: pass --encoding, as cp1252"
        ) from None
    except (pa.ArrowException, OverflowError):
        return _as_text(values)


def _utf8(name: str) -> str:
    return str(_column(name, [name])[0])


def _as_text(values: Any) -> Any:
    """For a column of mixed types: whatever is not text already becomes JSON."""
    texts = [v if v is None or isinstance(v, str) else json.dumps(v, default=str) for v in values]
    return arrow().array(texts, arrow().string())


def _table(source: Format, chunk: Chunk, kinds: dict[str, Any]) -> Any:
    return arrow().table(
        {
            _utf8(name): to_lists(chunk.vectors[name], chunk.nulls.get(name), kinds[name])
            if values is None
            else _column(name, values)
            for name, values in source.columns(chunk).items()
        }
    )


def _common_type(kinds: list[Any]) -> Any:
    pa = arrow()
    try:
        return pa.unify_schemas(
            [pa.schema({"": kind}) for kind in kinds], promote_options="permissive"
        )[0].type
    except pa.ArrowException:
        return pa.string()


def _as_type(table: Any, field: Any) -> Any:
    pa = arrow()
    if field.name not in table.column_names:
        return pa.nulls(len(table), field.type)
    column = table[field.name]
    if field.type == pa.string() != column.type:
        return _as_text(column.to_pylist())
    return column if column.type == field.type else pa.array(column.to_pylist(), field.type)


def _from_other(source: Format, output: Output, spool: BinaryIO) -> tuple[Any, Iterator[Any]]:
    """A column's type is known only after the last row, so the tables wait in ``spool``."""
    pa, sizes = arrow(), []
    kinds = {
        key: pa.list_(pa.from_numpy_dtype(held_dtype(dtype, "Parquet", DTYPES)))
        for key, dtype in output.dtypes.items()
    }
    seen: dict[str, list[Any]] = {}
    for chunk in output.chunks:
        table, start = _table(source, chunk, kinds), spool.tell()
        with pa.ipc.new_stream(spool, table.schema) as writer:
            writer.write_table(table)
        sizes.append(spool.tell() - start)
        for field in table.schema:
            seen.setdefault(field.name, []).append(field.type)
    schema = pa.schema({name: _common_type(types) for name, types in seen.items()} or kinds)
    spool.seek(0)
    tables = (pa.ipc.open_stream(spool.read(size)).read_all() for size in sizes)
    return schema, (
        pa.table([_as_type(table, f) for f in schema], schema=schema) for table in tables
    )


def _storable(schema: Any) -> Any:
    """Parquet's writer takes no dictionary of string views, as a polars Categorical is."""
    pa = arrow()
    for number, field in enumerate(schema):
        if pa.types.is_dictionary(kind := field.type) and str(kind.value_type) == "string_view":
            plain = pa.dictionary(kind.index_type, pa.large_string(), kind.ordered)
            schema = schema.set(number, field.with_type(plain))
    return schema


def _cast(table: Any, schema: Any) -> Any:
    def column(old: Any, kind: Any) -> Any:
        if old.type == kind:
            return old
        words = old.dictionary.cast(kind.value_type)
        return arrow().DictionaryArray.from_arrays(old.indices, words, ordered=kind.ordered)

    return type(table).from_arrays(list(map(column, table.columns, schema.types)), schema=schema)


class Parquet(Columnar):
    name = "parquet"
    suffixes = (".parquet", ".pq")
    writes_any = True

    @classmethod
    def recognises(cls, head: bytes, size: int) -> bool:
        return head.startswith(b"PAR1")

    def __init__(self, path: Path, options: Options) -> None:
        super().__init__(path, options)
        with faults(), self._reader() as reader:
            about, schema = reader.metadata, reader.schema_arrow
        self.rows, self.compression = about.num_rows, "SNAPPY"
        if about.num_row_groups and about.num_columns:
            self.compression = about.row_group(0).column(0).compression
        self.declare(schema)

    def _reader(self) -> Any:
        """Pages are read as they are needed, so a row group may be of any size."""
        return arrow("parquet").ParquetFile(self.path, buffer_size=2**20, pre_buffer=False)

    def batches(self, rows: int, columns: list[str] | None = None) -> Iterator[Any]:
        with faults(), self._reader() as reader:
            for group in range(reader.num_row_groups):
                yield from reader.iter_batches(rows, [group], columns)

    @classmethod
    def write(cls, file: BinaryIO, source: Format, output: Output) -> None:
        compression = getattr(source, "compression", "SNAPPY").replace("UNCOMPRESSED", "NONE")
        with tempfile.TemporaryFile(dir=output.path.parent) as spool:
            if isinstance(source, Columnar):
                schema, tables = source.projected(output)
            else:
                schema, tables = _from_other(source, output, spool)
            schema = _storable(schema)
            others = [
                f.name for f in schema if f.name not in output.dtypes and "float" not in str(f.type)
            ]
            # Random floats never repeat, and have no useful bounds.
            with arrow("parquet").ParquetWriter(
                file,
                schema,
                compression=compression,
                use_dictionary=others,
                write_statistics=others,
            ) as writer:
                for table in tables:
                    writer.write(_cast(table, schema))
