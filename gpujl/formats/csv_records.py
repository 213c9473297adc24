"""Cutting a CSV file's lines into records. Cells keep their quotes, to be written as they were.

Python's csv module cannot tell a stray quote from one that opens a cell, or pass a list without
quotes, and takes longer over a row than reading all its numbers does.
"""

import re
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

from gpujl.formats import candidates, text
from gpujl.formats.errors import FormatError

COMMENT = re.compile(r"\s*(?:#|%|//)+ ?")
_LIST = re.compile(r" *(?:[\w.]*\()?([\[{])[\[\s]*[-+.\d]")
_WITHIN_LIST = re.compile(r"[\d.], [-+.\d]")
_PRINTED_END = re.compile(r"\]*(?:(?:, \w+=(?:\([^()]*\)|[^,()]*))*\))?")


class Record(NamedTuple):
    number: int
    line: str
    # With their quotes. A run of numbers may stand whole in its first cell, with None after it.
    # A comment has no cells.
    cells: list[Any]


def value(cell: str) -> str:
    """Without its quotes."""
    if len(cell) > 1 and cell[0] == cell[-1] == '"' and '"' not in cell[1:-1].replace('""', ""):
        return cell[1:-1].replace('""', '"')
    return cell


def copied_value(cell: str) -> str | None:
    """The same for a cell of PostgreSQL's COPY."""
    escapes = {"t": "\t", "n": "\n", "r": "\r", "b": "\b", "f": "\f", "v": "\v"}
    return None if cell == "\\N" else re.sub(r"\\(.)", lambda m: escapes.get(m[1], m[1]), cell)


def quoted(cell: str, delimiter: str) -> str:
    if any(mark in cell for mark in (delimiter, '"', "\n", "\r")) or (
        delimiter == " " and not cell
    ):
        return '"' + cell.replace('"', '""') + '"'
    return cell


def _closing_quote(line: str, at: int) -> int:
    while (at := line.find('"', at + 1)) >= 0 and line.startswith('""', at):
        at += 1
    return at


def split(line: str, delimiter: str, quotes: bool = True, most: int = -1) -> list[str] | None:
    """None if a quote is still open. After ``most`` cells, the rest of the line is one more."""
    if most < 0 and delimiter != " " and not any(mark in line for mark in '"[{'):
        return line.split(delimiter, text.MAX_TEXT_WIDTH + 1)
    cells: list[str] = []
    at = 0
    while True:
        while delimiter == " " and line.startswith(" ", at):
            at += 1
        if len(cells) in (most, text.MAX_TEXT_WIDTH + 1):
            return [*cells, line[at:]]
        end = at
        if quotes and line.startswith('"', at):
            if (end := _closing_quote(line, at) + 1) == 0:
                return None
            end = end if end == len(line) or line[end] == delimiter else at
        elif (opening := _LIST.match(line, at)) and (
            close := line.find("]}"[opening[1] == "{"], at)
        ) > 0:
            end = (_PRINTED_END.match(line, close + 1) or opening).end()
        end = line.find(delimiter, end)
        while delimiter == " " and end > 1 and _WITHIN_LIST.match(line, end - 2):
            end = line.find(" ", end + 1)
        if end < 0:
            return [*cells, line[at:]]
        cells.append(line[at:end])
        at = end + 1


def holds_vector(cells: list[str]) -> bool:
    values = [value(cell) for cell in cells[:100] + cells[100:][-100:]]
    return sum(map(candidates.is_number, values)) > 1 or any(map(text.is_list, values))


class Lines:
    """Numbered lines without their endings, to which some can be given back."""

    def __init__(self, lines: Iterator[str], delimiter: str) -> None:
        self._lines, self._delimiter = enumerate(lines, 1), delimiter
        self._returned: deque[tuple[int, str]] = deque()
        self._ending = ""

    def __iter__(self) -> "Lines":
        return self

    def _whole(self) -> tuple[int, str]:
        return self._returned.popleft() if self._returned else next(self._lines)

    def __next__(self) -> tuple[int, str]:
        number, line = self._whole()
        bare = line.rstrip("\r\n\x1a")
        self._ending = line[len(bare) :]
        return number, bare.rstrip() if self._delimiter == " " else bare

    def record(self, number: int, line: str) -> list[str]:
        """The cells of the record that starts with the line just given."""
        if (cells := split(line, self._delimiter)) is not None:
            return cells
        alone, parts, taken = self._unquoted(line), [line + self._ending], []
        # A quote is a stray one if its line is a whole row, and so is one that it would swallow.
        is_row, size = self._is_row(alone), len(line)
        try:
            while cells is None and size <= text.MAX_LINE:
                taken.append(self._whole())
                parts.append(more := taken[-1][1])
                size += len(more) + 50
                other = self._unquoted(more.rstrip("\r\n")) if is_row else []
                if len(other) == len(alone) and self._is_row(other):
                    break
                if '"' in more.replace('""', ""):
                    cells = split("".join(parts).rstrip("\r\n"), self._delimiter)
                    size += len(parts)
        except StopIteration:
            pass
        if cells is not None:
            return cells
        if not is_row:
            raise FormatError(
                f"the record on line {number} is damaged or cut short: a quote is not closed "
                f"within {min(size, text.MAX_LINE):,} characters"
            )
        self._returned.extendleft(reversed(taken))
        return alone

    def _unquoted(self, line: str) -> list[str]:
        return split(line, self._delimiter, quotes=False) or []

    @staticmethod
    def _is_row(cells: list[str]) -> bool:
        opened_list = any(
            c.startswith('"') and _LIST.match(c, 1) and not c.endswith('"') for c in cells
        )
        return not opened_list and (holds_vector(cells) or "\\N" in cells)
