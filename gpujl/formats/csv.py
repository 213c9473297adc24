"""CSV, TSV and PostgreSQL's dumps, with a list in one cell or a column for each dimension."""

import re
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gpujl.formats import candidates, csv_layout, csv_records, csv_writer, text
from gpujl.formats.base import Chunk, Format, Options, Output
from gpujl.formats.csv_layout import Layout
from gpujl.formats.csv_records import COMMENT, Record, value
from gpujl.formats.errors import FormatError

# Commas come late, because they also stand in decimals and in lists.
_DELIMITERS = "\t;|, :="
_SAMPLE_RECORDS, _SAMPLE_CHARACTERS = 200, 2**19
_THOUSANDS = re.compile(r"\s*-?[1-9]\d{0,2},\d{3}\s*")
_COPY = re.compile(r"COPY \S+ \((.*)\) FROM stdin;\s*")
_TOTAL = re.compile(
    r"\W*(grand |sub)?(totals?|sum|summe|gesamt|mean|average|avg|合计|合計)\b.{0,20}", re.I
)


class Csv(Format):
    """A chunk's ``rest`` is its records, comments too."""

    name = "csv"
    suffixes = (".csv", ".tsv", ".txt", ".sql")
    streams = True

    @classmethod
    def recognises(cls, head: bytes, size: int) -> bool:
        lines = text.head_lines(head)
        return any(re.search(r'\d"?[\t;|, ]+"?[-+.]?\d|^-- PostgreSQL', line) for line in lines)

    def __init__(self, path: Path, options: Options) -> None:
        super().__init__(path, options)
        first = next(self.lines(), "")
        self.ending = "\r\n" if first.endswith("\r\n") else "\n"
        hint = re.fullmatch(r"sep=(.)\s*", first, re.I)  # Excel's.
        self.preamble = int(bool(hint))
        self.copied = self._copy_command(first)
        asked = "\t" if self.copied else options.delimiter or (hint and hint[1])
        self.delimiter, self.layout = self._find_layout(asked)
        lists, spreads = self.layout.lists, self.layout.spreads
        found = {key: seen for key, (_, seen) in lists.items()}
        keys, self.spreads = self.choose_in_table(self.layout.names, found, spreads)
        self.lists = {key: lists[key][0] for key in keys if key not in self.spreads}
        self.styles = {key: self._style(column) for key, column in self.lists.items()}
        self.taken = {i: key for key, i in self.lists.items()}
        self.taken |= {i: key for key, spread in self.spreads.items() for i in spread.columns}
        self.dtypes = dict.fromkeys(keys, np.dtype(options.text_dtype))
        self.fields = [self._name(i) for i in range(len(self.layout.names)) if i not in self.taken]
        text.checked_width(self.width)
        self.decimal = self._decimal_mark()
        if self.layout.titles:
            self.notes["title"] = f"lines above the table, which are no rows: {self.layout.titles}"

    def _copy_command(self, first: str) -> list[str]:
        """The columns of a dump's COPY, if this is one. Its rows start on the next line."""
        if not first.startswith(("--", "COPY ", "SET ")):
            return []
        copies = (
            (n, found) for n, line in enumerate(self.lines(), 1) if (found := _COPY.fullmatch(line))
        )
        if not (tables := list(islice(copies, 2))):
            raise FormatError("it is SQL with no COPY: run pg_dump without --inserts")
        if tables[1:]:
            raise FormatError("it is a dump of several tables: run `pg_dump -t TABLE` for one")
        self.preamble = tables[0][0]
        return [name.strip('" ') for name in tables[0][1][1].split(",")]

    def _lines(self, delimiter: str) -> csv_records.Lines:
        lines = csv_records.Lines(self.lines(), delimiter)
        list(islice(lines, self.preamble))
        return lines

    def records(self, delimiter: str, run: list[int] | None = None) -> Iterator[Record]:
        """Those that are not blank. The columns of ``run`` are left uncut where that is safe."""
        lines, blank = self._lines(delimiter), ' \t"' + delimiter
        for number, line in lines:
            if self.copied and line == "\\.":
                return
            if line[:1] in blank and not line.strip(blank):
                continue
            if self.copied:
                yield Record(number, line, line.split("\t"))
            elif line[0] in " #%/" and self._is_comment(line, delimiter):
                yield Record(number, line, [])
            else:
                cells = run and self._around(line, run)
                yield Record(number, line, cells or lines.record(number, line))
        if self.copied:
            raise FormatError("it is cut short: its COPY does not end in `\\.`")

    @staticmethod
    def _is_comment(line: str, delimiter: str) -> bool:
        """An id may start with the mark too, as a hashtag does."""
        if not (mark := COMMENT.match(line)):
            return False
        cells = csv_records.split(line[mark.end() :], delimiter, quotes=False) or [""]
        if mark[0].endswith(" ") or (candidates.is_number(cells[0]) and not cells[0].isdigit()):
            return True
        return not csv_records.holds_vector(cells[1:]) and cells[-1].lower() not in text.NULLS

    def _around(self, line: str, run: list[int]) -> list[Any] | None:
        cells: Any = csv_records.split(line, self.delimiter, most=run[0])
        if not cells or len(cells) <= run[0] or '"' in cells[-1]:
            return None
        after = len(self.layout.names) - 1 - run[-1]
        numbers, *rest = cells.pop().rsplit(
            self.delimiter if self.delimiter != " " else None, after
        ) or [""]
        return [*cells, numbers, *[None] * (len(run) - 1), *rest] if len(rest) == after else None

    def _sample(self, delimiter: str, rows: list[list[str]]) -> list[str] | None:
        """Fills ``rows``, and returns the cells of the comment above them."""
        size, comment = 0, None
        for _, line, cells in self.records(delimiter):
            if not cells:
                comment = (
                    comment if rows else csv_records.split(COMMENT.sub("", line, 1), delimiter)
                )
                continue
            text.checked_width(len(cells))
            rows.append(list(map(value, cells)))
            size += len(line) + 8 * len(cells)
            if len(rows) >= _SAMPLE_RECORDS or (
                size > _SAMPLE_CHARACTERS * (8 if len(rows) < 9 else 1) and len(rows) > 1
            ):
                break
        return comment and list(map(value, comment))

    def _find_layout(self, asked: str | None) -> tuple[str, Layout]:
        """The first delimiter that cuts most records alike and shows whole vectors; last, none."""
        tries = [(asked, 1)] if asked else [*((d, 2) for d in _DELIMITERS), (",", 1)]
        fault, cut, sure = None, None, True
        for delimiter, least in tries:
            rows: list[list[str]] = []
            try:
                comment = self._sample(delimiter, rows)
            except text.TooLong:
                raise
            except FormatError as error:
                # Damage is met again in its place, if this delimiter is right.
                comment, fault = None, error if delimiter in (",", asked) else fault
            if not rows or csv_layout.usual_length(rows) < least:
                continue
            layout = csv_layout.find(rows, self.copied or comment)
            if not asked and (numbers := csv_layout.glued(layout)):
                # A few digits may as well belong to the id, as in "version 1.5".
                sure = delimiter != "," or any(
                    n[0] == "-" or len(n.partition(".")[2]) > 2 for n in numbers
                )
                cut = cut or delimiter
            elif (layout and (not cut or (sure and layout.lists))) or (
                self.options.keys
                and not fault
                and not cut
                and candidates.ranges(layout.names, self.options.keys)
            ):
                return delimiter, layout
            elif layout.lists:
                raise FormatError(_two_delimiters(cut, repr(delimiter)))
        if cut and self.options.keys:
            return self._find_layout(cut)
        if cut:
            raise FormatError(_two_delimiters(cut, "with the mark that follows the id"))
        raise fault or FormatError(
            "no row has a vector: no list of numbers, and no run of numeric columns"
        )

    def _decimal_mark(self) -> str:
        spread = [i for i, key in self.taken.items() if key in self.spreads]
        commas = [
            row[i] for row in self.layout.body for i in spread if i < len(row) and "," in row[i]
        ]
        if commas and all(map(_THOUSANDS.fullmatch, commas)):
            raise FormatError(
                f"{commas[0].strip()!r} may hold a decimal comma or a thousands mark: "
                "save it with decimal points"
            )
        return "," if commas else "."

    def _checked(self, record: Record) -> list[Any]:
        """All its cells, cut apart."""
        cells, count = record.cells, len(self.layout.names)
        if None in cells:
            cells[:] = csv_records.split(record.line, self.delimiter) or []
        if len(cells) < count and len(plain := record.line.split(self.delimiter)) == count:
            cells[:] = plain  # Stray quotes in one line.
        if len(cells) < count or any(map(str.strip, cells[count:])):
            raise FormatError(
                f"line {record.number} has {len(cells)} cells, but the table has {count}"
            )
        return cells

    def _values(self, key: str, rows: list[Record], number: int) -> tuple[str, str | None]:
        """Where a row stands, and its numbers with commas between them, however written."""
        cells, where = self._checked(rows[number]), f"line {rows[number].number}"
        if key in self.lists:
            return where, text.values_of_cell(where, value(cells[self.lists[key]]))
        numbers = [value(cells[i]) for i in self.spreads[key].columns]
        if all(cell.strip().lower() in text.NULLS - {"nan"} for cell in numbers):
            return where, None
        values = "\t".join(numbers)
        if ("." if self.decimal == "," else ",") in values and "..." not in values:
            raise FormatError(
                f"{where} mixes decimal marks: the file has numbers with points and with "
                "commas. Save it with decimal points, and no thousands marks"
            )
        return where, values.replace(",", ".").replace("\t", ",")

    def _plain(self, key: str, record: Record) -> str:
        """The text of a row's numbers, if they stand together."""
        if key in self.spreads:
            first, *_, last = self.spreads[key].columns
            return record.cells[first] if record.cells[last : last + 1] == [None] else ""
        if len(record.cells) != len(self.layout.names):
            return ""
        cell, (opening, _, closing) = record.cells[self.lists[key]], self.styles[key]
        trim = cell.startswith('"') and cell.endswith('"')
        if cell.startswith(opening, trim) and cell.endswith(closing + '"' * trim):
            return cell[len(opening) + trim : len(cell) - len(closing) - trim]
        return ""

    def _style(self, column: int) -> tuple[str, str, str]:
        cells = (row[column] for row in self.layout.body if len(row) > column)
        return text.list_style(next(filter(text.is_list, cells)))

    def above(self, records: Iterator[Record]) -> Iterator[Record]:
        """Takes from ``records`` the titles and the header, with the comments among them."""
        left = self.layout.titles + self.layout.header
        while left:
            yield (record := next(records))
            left -= bool(record.cells)

    def chunks(self) -> Iterator[Chunk]:
        run = (
            next(iter(self.spreads.values())).columns if len(self.taken) == self.width > 1 else None
        )
        together = run and run == list(range(run[0], run[-1] + 1)) and self.decimal == "."
        records, comments, last = self.records(self.delimiter, run if together else None), 0, None
        list(self.above(records))
        for batch in text.batches(records, lambda record: len(record.line) + 8 * self.width):
            chunk, rows = Chunk({}, batch), [record for record in batch if record.cells]
            for key, dtype in self.dtypes.items():
                separator = self.delimiter if key in self.spreads else self.styles[key][1][0]
                chunk.vectors[key], chunk.nulls[key] = text.parse_rows(
                    [self._plain(key, record) for record in rows],
                    separator,
                    partial(self._values, key, rows),
                    self.width,
                    dtype,
                )
            comments, last = comments + len(batch) - len(rows), rows[-1] if rows else last
            if rows:
                yield chunk
        if comments > (self.layout.named and not self.layout.header):
            self.notes["comments"] = f"comment lines, which are no rows: {comments}"
        for i, cell in enumerate(last.cells if last else []):
            if last and i not in self.taken and _TOTAL.fullmatch(value(cell)):
                self.notes["warning"] = (
                    f"the last row, on line {last.number}, is labelled {value(cell)!r}, "
                    "and was taken as a vector like the others"
                )

    def order(self) -> list[int | str]:
        """The output's parts: the number of a column that is kept, or a key."""
        return list(dict.fromkeys(self.taken.get(i, i) for i in range(len(self.layout.names))))

    def _name(self, column: int) -> str:
        name = self.layout.names[column]
        usable = (
            self.layout.named and name and name not in [*self.layout.names[:column], *self.dtypes]
        )
        return name if usable else f"column_{column + 1}"

    def columns(self, chunk: Chunk) -> dict[str, Any]:
        columns: dict[str, Any] = {}
        read = csv_records.copied_value if self.copied else value
        for part in self.order():
            if isinstance(part, str):
                columns[part] = None
                continue
            cells = [read(record.cells[part]) for record in chunk.rest if record.cells]
            # Text stays text, unless integers would print as the same text.
            exact = all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", cell or "") for cell in cells)
            columns[self._name(part)] = [int(cell or 0) for cell in cells] if exact else cells
        return columns

    @classmethod
    def write(cls, file: BinaryIO, source: "Csv", output: Output) -> None:
        csv_writer.write(file, source, output)


def _two_delimiters(cut: str | None, other: str) -> str:
    return (
        "the cell beside its vectors holds a number too, which may be their first or last. "
        f"Pass --delimiter {other} to take it into them, or --delimiter {cut!r} to leave it out"
    )
