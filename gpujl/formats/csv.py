"""CSV and TSV, with a list in one cell or a column for each dimension."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gpujl.formats import csv_layout, text
from gpujl.formats.base import Chunk, Format, FormatError, Options, Output, plain_suffix
from gpujl.formats.csv_layout import NULLS, Layout, Vectors

# Commas come late, because they also stand in decimals and in lists.
_DELIMITERS = "\t;|, "
_SAMPLE_RECORDS, _SAMPLE_CHARACTERS = 200, 2**19
_THOUSANDS = re.compile(r"\s*-?[1-9]\d{0,2},\d{3}\s*")


class Csv(Format):
    name = "csv"
    suffixes = (".csv", ".tsv", ".txt")
    gzips = True

    @classmethod
    def recognises(cls, head: bytes, size: int) -> bool:
        return any(len(re.findall(r"\d[\t;|, ]+[-+.]?\d", line)) for line in text.head_lines(head))

    def __init__(self, path: Path, options: Options) -> None:
        super().__init__(path, options)
        csv.field_size_limit(max(csv.field_size_limit(), text.MAX_LINE))
        first = next(text.lines(path, options.encoding), "")
        self.ending = "\r\n" if first.endswith("\r\n") else "\n"
        self.declared = re.fullmatch(r"sep=(.)\s*", first, re.I)  # Excel's hint.
        self.delimiter, self.layout = self._find_layout()
        found = self.layout.found | self._ranges()
        if self.layout.doubt and not options.keys:
            ranges = " or ".join(f"--key {key}" for key in found)
            raise FormatError(f"{self.layout.doubt}: give the vectors' columns as {ranges}")
        widths = {key: vectors.width for key, vectors in found.items()}
        keys = self.choose_keys(widths, self.layout.likely, "column", fold_case=True)
        self.vectors = {key: found[key] for key in keys}
        self.taken = {i: key for key, vectors in self.vectors.items() for i in vectors.columns}
        if len(self.taken) < sum(len(vectors.columns) for vectors in self.vectors.values()):
            raise FormatError("two --key ranges overlap")
        self.dtypes = dict.fromkeys(keys, np.dtype(options.text_dtype))
        text.checked_width(self.width)
        self.decimal = self._decimal_mark()

    def _records(self, delimiter: str) -> Iterator[tuple[int, list[str]]]:
        """Those that are not blank, with the line on which each starts."""
        whole = islice(text.lines(self.path, self.options.encoding), bool(self.declared), None)
        lines = (line.strip() + "\n" for line in whole) if delimiter == " " else whole
        reader = csv.reader(
            lines, delimiter=delimiter, skipinitialspace=delimiter == " ", strict=True
        )
        number = 1 + bool(self.declared)
        try:
            for record in reader:
                if any(cell.strip(" \t\x1a") for cell in record):
                    yield number, record
                number = reader.line_num + 1 + bool(self.declared)
        except csv.Error as error:
            raise FormatError(
                f"the record on line {number} is damaged or cut short ({error})"
            ) from None

    def _sample(self, delimiter: str) -> Iterator[list[str]]:
        size = 0
        for count, (_, record) in enumerate(islice(self._records(delimiter), _SAMPLE_RECORDS)):
            text.checked_width(len(record))
            yield record
            size += sum(map(len, record))
            if size > _SAMPLE_CHARACTERS and count > 8:
                return

    def _find_layout(self) -> tuple[str, Layout]:
        """The first delimiter that cuts most records alike and shows vectors; last, none."""
        tries = [*((delimiter, 2) for delimiter in _DELIMITERS), (",", 1)]
        fault = None
        for delimiter, least in [(self.declared[1], 1)] if self.declared else tries:
            records: list[list[str]] = []
            try:
                records.extend(self._sample(delimiter))
            except FormatError as error:
                # Damage is met again in its place, if this delimiter is right.
                fault = error if delimiter == "," else fault
            if records and csv_layout.usual_length(records) >= least:
                layout = csv_layout.find(records)
                if layout.found or (self.options.keys and not fault):
                    return delimiter, layout
        raise fault or FormatError(
            "no row has a vector: no list of numbers, and no run of numeric columns"
        )

    def _ranges(self) -> dict[str, Vectors]:
        """Keys of the form FIRST:LAST. Each end is a column's name, or else its number."""
        names, ranges = [name.lower() for name in self.layout.names], {}
        for key in self.options.keys:
            first, _, last = key.lower().partition(":")
            if first in names and last in names and names.index(first) < names.index(last):
                columns = list(range(names.index(first), names.index(last) + 1))
                ranges[key] = Vectors(columns, len(columns), False)
        return ranges

    def _decimal_mark(self) -> str:
        spread = [i for i, key in self.taken.items() if not self.vectors[key].in_one_cell]
        commas = [
            row[i] for row in self.layout.body for i in spread if i < len(row) and "," in row[i]
        ]
        if commas and all(map(_THOUSANDS.fullmatch, commas)):
            raise FormatError(
                f"{commas[0].strip()!r} may hold a decimal comma or a thousands mark: "
                "save it with decimal points"
            )
        return "," if commas else "."

    def _values(self, number: int, record: list[str], vectors: Vectors) -> str | None:
        if vectors.in_one_cell:
            cell = record[vectors.columns[0]]
            values = csv_layout.list_values(cell)
            if values is None and cell.strip().lower() not in NULLS:
                raise FormatError(
                    f"line {number} has {cell[:40]!r} where a whole list of numbers belongs"
                )
            return values
        values = "\t".join([record[i] for i in vectors.columns])
        if ("." if self.decimal == "," else ",") in values and "..." not in values:
            raise FormatError(
                f"line {number} mixes decimal marks: the file has numbers with points and with "
                "commas. Save it with decimal points, and no thousands marks"
            )
        return values.replace(",", ".").replace("\t", ",") if values.strip() else None

    def chunks(self) -> Iterator[Chunk]:
        count, skipped = len(self.layout.names), len(self.layout.title) + bool(self.layout.header)
        records = islice(self._records(self.delimiter), skipped, None)
        for batch in text.batches(records, lambda item: sum(map(len, item[1])) + 8 * self.width):
            for number, record in batch:
                if len(record) < count or any(map(str.strip, record[count:])):
                    raise FormatError(
                        f"line {number} has {len(record)} cells, but the table has {count}"
                    )
            chunk = Chunk({}, [record for _, record in batch])
            for key, vectors in self.vectors.items():
                rows = [(number, self._values(number, record, vectors)) for number, record in batch]
                chunk.vectors[key], chunk.nulls[key] = text.parse_rows(
                    rows, self.width, self.dtypes[key], ","
                )
            yield chunk

    def _order(self) -> list[int | str]:
        """The output's parts: the number of a column that is kept, or a key."""
        return list(dict.fromkeys(self.taken.get(i, i) for i in range(len(self.layout.names))))

    def columns(self, chunk: Chunk) -> dict[str, Any]:
        columns: dict[str, Any] = {}
        for part in self._order():
            if isinstance(part, str):
                columns[part] = None
                continue
            name, cells = self.layout.names[part], [record[part] for record in chunk.rest]
            if not self.layout.header or not name or name in columns or name in self.vectors:
                name = f"column_{part + 1}"
            # Text stays text, unless integers would print as the same text.
            exact = all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", cell) for cell in cells)
            columns[name] = list(map(int, cells)) if exact else cells
        return columns

    def _cells(self, y: np.ndarray, nulls: np.ndarray, vectors: Vectors) -> Iterator[list[str]]:
        for row, null in zip(text.format_rows(y, ", "), nulls, strict=True):
            cells = (
                [f"[{row}]"] if vectors.in_one_cell else row.replace(".", self.decimal).split(", ")
            )
            yield [""] * len(cells) if null else cells

    @classmethod
    def write(cls, file: BinaryIO, source: "Csv", output: Output) -> None:
        delimiter, order = source.delimiter, source._order()
        if (suffix := plain_suffix(output.path)) != plain_suffix(source.path):
            delimiter = {".tsv": "\t", ".csv": ","}.get(suffix, delimiter)

        def put(records: Any) -> None:
            csv.writer(
                buffer := io.StringIO(), delimiter=delimiter, lineterminator=source.ending
            ).writerows(records)
            file.write(text.encode(buffer.getvalue()))

        def merged(record: list[str], new: dict[str, list[str]]) -> list[str]:
            return [
                cell
                for part in order
                for cell in (new[part] if isinstance(part, str) else [record[part]])
            ]

        put(source.layout.title)
        if header := source.layout.header:
            names = {
                key: [header[v.columns[0]]]
                if v.in_one_cell
                else [v.naming.format(v.first + i) for i in range(output.width)]
                for key, v in source.vectors.items()
            }
            put([merged([*header, *[""] * len(order)], names)])
        for chunk in output.chunks:
            cells = {
                key: source._cells(y, chunk.nulls[key], source.vectors[key])
                for key, y in chunk.vectors.items()
            }
            put(
                merged(record, {key: next(rows) for key, rows in cells.items()})
                for record in chunk.rest
            )
