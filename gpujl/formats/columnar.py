"""What Parquet and Arrow share: record batches, with vectors in one column or spread over many."""

import itertools
import json
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from gpujl.arrays.layout import spans
from gpujl.formats import arrow_paths, candidates, text
from gpujl.formats.arrow_paths import arrow
from gpujl.formats.base import Chunk, Format, Output, held_dtype, rows_per_chunk
from gpujl.formats.candidates import Candidate, Spreads
from gpujl.formats.errors import FormatError

DTYPES = ("float32", "float16", "float64", "uint8")
_SAMPLE = 64


@contextmanager
def faults() -> Iterator[None]:
    """pyarrow reports damage as an OSError with no number, or as an error of its own."""
    try:
        yield
    except (arrow().ArrowException, OSError) as error:
        if isinstance(error, MemoryError) or getattr(error, "errno", None):
            raise
        raise FormatError(f"it is truncated or damaged ({error})") from None


def forget_features(about: Any, names: list[str]) -> None:
    """The datasets library stores each column's width, and infers what is not stored."""
    for name in names:
        about["features"].pop(name, None)


class Columnar(Format):
    """A chunk's ``rest`` is its record batch, and the row of that which each vector is from."""

    schema: Any

    @abstractmethod
    def batches(self, rows: int, columns: list[str] | None = None) -> Iterator[Any]:
        """Record batches of about that many rows, with at least these columns."""

    def _blank(self) -> Any:
        columns = [arrow().nulls(0, kind) for kind in self.schema.types]
        return arrow().RecordBatch.from_arrays(columns, schema=self.schema)

    def _survey(self) -> tuple[dict[str, Candidate], dict[str, Any]]:
        """What the first rows show at each path, and the type there."""
        found: dict[str, Candidate] = {}
        kinds, self.paths, blank = {}, {}, self._blank()
        names = [f.name for f in self.schema if any(arrow_paths.leaves(blank[f.name], ()))]
        for count, batch in enumerate(
            itertools.chain([blank], self.batches(_SAMPLE, names) if names else [])
        ):
            for path, leaf in (
                pair for name in names for pair in arrow_paths.leaves(batch[name][: 2**16], (name,))
            ):
                key, dtype = ".".join(path), arrow_paths.dtype_of(leaf.type)
                kinds[key], self.paths[key] = leaf.type, path
                if dtype is None:
                    for cell in filter(
                        text.is_list, filter(None, leaf.drop_null()[:_SAMPLE].to_pylist())
                    ):
                        found.setdefault(key, Candidate()).add(text.list_values(cell) or "")
                else:
                    seen = found.setdefault(key, Candidate(whole=dtype.kind != "f"))
                    seen.lengths += [n for n in arrow_paths.lengths(leaf).tolist() if n >= 0][
                        :_SAMPLE
                    ]
            awaited = [
                key for key in found if key in self.options.keys or candidates.named_as_vector(key)
            ]
            if (
                count
                and (any(c.width for c in found.values()) or not found)
                and all(found[key].width for key in awaited)
            ):
                break
        for key, seen in found.items():
            seen.lengths = seen.lengths or [getattr(kinds[key], "list_size", 0)]
        return found, kinds

    def _spreads(self, lists: bool) -> Spreads:
        types = arrow("types")
        like = [
            ["0.5" if types.is_floating(t) else "1" if types.is_integer(t) else "a"]
            for t in self.schema.types
        ]
        spreads = candidates.numbered(self.schema.names, like)
        return (
            spreads
            if spreads.found or lists
            else candidates.unnumbered(self.schema.names, like, True)
        )

    def declare(self, schema: Any) -> None:
        self.schema = schema
        if len(set(schema.names)) < len(schema.names):
            raise FormatError("two of its columns have the same name")
        found, kinds = self._survey()
        spreads = self._spreads(bool(candidates.likely(found, None)))
        if not found and not spreads.found and not self.options.keys:
            raise FormatError(
                f"no column holds lists of numbers; it has: {', '.join(schema.names)[:300]}"
            )
        keys, self.spreads = self.choose_in_table(schema.names, found, spreads)
        self.paths, self.dtypes = (
            {key: self.paths[key] for key in keys if key not in self.spreads},
            {},
        )
        for key in keys:
            if key in self.paths:
                dtype = arrow_paths.dtype_of(kinds[key])
                self.dtypes[key] = np.dtype(self.options.text_dtype) if dtype is None else dtype
                continue
            fields = [schema.field(i) for i in self.spreads[key].columns]
            for field in (field for field in fields if not arrow_paths.is_number(field.type)):
                raise FormatError(
                    f"{key} takes in the column {field.name}, which holds {field.type}"
                )
            self.dtypes[key] = np.result_type(*{field.type.to_pandas_dtype() for field in fields})
        self.taken = {
            schema.names[i]: key for key, spread in self.spreads.items() for i in spread.columns
        }
        self.taken |= {path[0]: key for key, path in self.paths.items() if set(path[1:]) <= {"*"}}
        self.fields = [name for name in schema.names if name not in self.taken]
        if any("*" in path for path in self.paths.values()):
            self.rows = None

    def _spread(self, batch: Any, key: str, done: int) -> tuple[np.ndarray, np.ndarray]:
        vectors, missing = (
            np.empty((self.width, len(batch)), self.dtypes[key]),
            np.zeros(len(batch), int),
        )
        for target, column in zip(
            vectors, map(batch.column, self.spreads[key].columns), strict=True
        ):
            if column.null_count:
                missing += column.is_null().to_numpy(zero_copy_only=False)
            target[...] = (
                np.nan_to_num(column.to_numpy(zero_copy_only=False))
                if column.null_count
                else column.to_numpy()
            )
        for row in np.flatnonzero(missing % self.width)[:1]:
            raise FormatError(f"row {done + row + 1} of {key} holds a null element")
        return vectors.T, missing > 0

    def _chunk(self, batch: Any, done: int) -> Chunk:
        chunk, origins = Chunk({}), []
        for key, dtype in self.dtypes.items():
            rows = None
            if key in self.spreads:
                chunk.vectors[key], chunk.nulls[key] = self._spread(batch, key, done)
            else:
                column, rows = arrow_paths.leaf(batch[self.paths[key][0]], self.paths[key][1:])

                def where(i: int, rows: Any = rows) -> str:
                    return f"row {done + (i if rows is None else rows[i]) + 1}"

                chunk.vectors[key], chunk.nulls[key] = arrow_paths.matrix(
                    column, self.width, dtype, where, key
                )
            origins.append(rows)
        chunk.rest = batch, origins[0]
        return chunk

    def chunks(self) -> Iterator[Chunk]:
        step, done = min(2**16, rows_per_chunk(2 * self.width * len(self.dtypes))), 0
        for whole in self.batches(step):
            for rows in spans(whole.num_rows, step):
                yield self._chunk(whole[rows], done)
                done += rows.stop - rows.start

    def columns(self, chunk: Chunk) -> dict[str, Any]:
        batch, rows = chunk.rest
        others = {
            name: batch[name] if rows is None else batch[name].take(rows) for name in self.fields
        }
        return others | dict.fromkeys(chunk.vectors)

    def _rebuilt(self, chunk: Chunk) -> list[tuple[Any, Any]]:
        """Each field of the output, with its column."""
        pa, batch, made = arrow(), chunk.rest[0], []
        for number, field in enumerate(self.schema):
            column = batch.column(number)
            if spread := self.spreads.get(key := self.taken.get(field.name, "")):
                if number == min(spread.columns):
                    y, mask = np.ascontiguousarray(chunk.vectors[key].T), chunk.nulls[key]
                    columns = [pa.array(values, mask=mask if mask.any() else None) for values in y]
                    made += [
                        (pa.field(n, c.type), c)
                        for n, c in zip(spread.names(len(y)), columns, strict=True)
                    ]
                continue
            for key, path in self.paths.items():
                if path[0] == field.name:
                    column = arrow_paths.replaced(
                        column, path[1:], chunk.vectors[key], chunk.nulls[key]
                    )
            made.append((field.with_type(column.type), column))
        return made

    def changed(self) -> list[str]:
        return [*self.taken, *(path[0] for path in self.paths.values())]

    def projected(self, output: Output) -> tuple[Any, Iterator[Any]]:
        """The schema and the record batches of the output."""
        pa, metadata = arrow(), dict(self.schema.metadata or {})
        blank = self._chunk(self._blank(), 0)
        for key, dtype in output.dtypes.items():
            blank.vectors[key] = np.empty((0, output.width), held_dtype(dtype, "Arrow", DTYPES))
        with suppress(KeyError, TypeError, ValueError):
            about = json.loads(metadata[b"huggingface"])
            forget_features(about["info"], self.changed())
            metadata[b"huggingface"] = json.dumps(about)
        if self.spreads:  # Spark would look for the columns that it lists.
            metadata.pop(b"org.apache.spark.sql.parquet.row.metadata", None)
        schema = pa.schema([field for field, _ in self._rebuilt(blank)], metadata or None)
        columns = ([column for _, column in self._rebuilt(chunk)] for chunk in output.chunks)
        return schema, (pa.RecordBatch.from_arrays(batch, schema=schema) for batch in columns)
