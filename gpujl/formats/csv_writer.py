"""Writing a ``Csv`` again, with new vectors."""

import re
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import dropwhile, islice, takewhile
from typing import Any, BinaryIO

from gpujl.formats import candidates, csv_records, text
from gpujl.formats.base import Chunk, Output, plain_suffix
from gpujl.formats.csv_records import COMMENT, value


def write(file: BinaryIO, source: Any, output: Output) -> None:
    writer, suffix = _Writer(source, output), plain_suffix(output.path)
    as_dump = bool(source.copied) and suffix not in (".csv", ".tsv")

    def put(lines: Iterable[str]) -> None:
        file.write(text.encode("".join(line + source.ending for line in lines)))

    def resized(line: str) -> str:
        return re.sub(rf"\b(vector|halfvec)\({source.width}\)", rf"\1({output.width})", line)

    if as_dump:
        put(resized(line.rstrip("\r\n")) for line in islice(source.lines(), source.preamble))
    put(writer.above(as_dump))
    for chunk in output.chunks:
        put(writer.rows(chunk))
    if as_dump:
        rest = (line.rstrip("\r\n") for line in islice(source.lines(), source.preamble, None))
        put(dropwhile(lambda line: line != "\\.", rest))
    if writer.formulas and not source.options.escape_formulas:
        source.notes["formulas"] = (
            f"{writer.formulas:,} text cells start with = + - or @, and a spreadsheet would run "
            "them as formulas: --escape-formulas keeps them text"
        )


class _Writer:
    """The lines of the output. Cells stay as they were, unless the delimiter changes."""

    def __init__(self, source: Any, output: Output) -> None:
        self.source, self.width, self.order = source, output.width, source.order()
        self.delimiter, self.formulas = source.delimiter, 0
        if (suffix := plain_suffix(output.path)) != source.suffix:
            self.delimiter = {".tsv": "\t", ".csv": ","}.get(suffix, self.delimiter)
        self.for_sheets = not source.copied or suffix in (".csv", ".tsv")
        self.heading: str | None = None  # The comment that is the header.

    def _kept(self, cell: str) -> str:
        plain = (csv_records.copied_value(cell) or "") if self.source.copied else value(cell)
        same = self.delimiter == self.source.delimiter
        if (
            self.for_sheets
            and plain[:1] in tuple("=+-@\t\r")
            and plain[1:]
            and not candidates.is_number(plain)
        ):
            self.formulas += 1
            if self.source.options.escape_formulas:
                plain, same = "'" + plain, False
        return cell if same else csv_records.quoted(plain, self.delimiter)

    def _joined(self, cells: list[str], new: dict[str, str | None]) -> str:
        """A key that has None keeps its cells."""
        parts = []
        for part in self.order:
            if isinstance(part, int):
                parts.append(self._kept(cells[part]))
            elif (made := new[part]) is not None:
                parts.append(made)
            elif spread := self.source.spreads.get(part):
                parts += [self._kept(cells[spread.columns[0]])] * self.width
            else:
                parts.append(self._kept(cells[self.source.lists[part]]))
        return self.delimiter.join(parts)

    def _header(self, cells: list[str]) -> str:
        new: dict[str, str | None] = dict.fromkeys(self.source.lists)
        for key, spread in self.source.spreads.items():
            names = (csv_records.quoted(name, self.delimiter) for name in spread.names(self.width))
            new[key] = self.delimiter.join(names)
        return self._joined([*cells, *[""] * len(self.source.layout.names)], new)

    def above(self, as_dump: bool) -> Iterator[str]:
        source, layout = self.source, self.source.layout
        if source.copied:
            yield from [self._header(source.copied)] * (not as_dump)
            return
        records = source.records(source.delimiter)
        above = list(source.above(records))
        for _, line, cells in above[: len(above) - layout.header]:
            yield self.delimiter.join(map(self._kept, cells)) if cells else line
        if layout.header:
            header = self._header([""] * layout.row_names + above[-1].cells)
            yield header.partition(self.delimiter)[2] if layout.row_names else header
        elif layout.named:
            self.heading = list(takewhile(lambda record: not record.cells, records))[-1].line

    def rows(self, chunk: Chunk) -> Iterator[str]:
        made = {key: self._vectors(key, chunk) for key in chunk.vectors}
        for _, line, cells in chunk.rest:
            if cells:
                yield self._joined(cells, {key: next(rows) for key, rows in made.items()})
            elif line == self.heading and (mark := COMMENT.match(line)):
                names = csv_records.split(line[mark.end() :], self.source.delimiter)
                yield mark[0] + self._header(names or [])
            else:
                yield line

    def _vectors(self, key: str, chunk: Chunk) -> Iterator[str | None]:
        source, y = self.source, chunk.vectors[key]
        if key in source.lists:
            opening, separator, closing = source.styles[key]
            cells = (opening + row + closing for row in text.format_rows(y, separator))
            rows = (csv_records.quoted(cell, self.delimiter) for cell in cells)
        elif source.decimal == ".":
            rows = (row for row in text.format_rows(y, self.delimiter))
        else:
            numbers = (row.replace(".", ",").split() for row in text.format_rows(y, " "))
            quoted = partial(csv_records.quoted, delimiter=self.delimiter)
            rows = (self.delimiter.join(map(quoted, row)) for row in numbers)
        return (None if null else row for row, null in zip(rows, chunk.nulls[key], strict=True))
