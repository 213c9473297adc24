"""svmlight and LIBSVM: a label, then ``index:value`` pairs. Neither width nor base is stored."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpujl import _checks
from gpujl.formats import text
from gpujl.formats.base import Chunk, Format, FormatError, Options, Outline

_PAIR = re.compile(r"(\d{1,19}):([^\s:]+)", re.ASCII)


class _Row(NamedTuple):
    labels: list[float]
    query: int | None
    comment: str | None
    indices: list[int]
    values: list[float]


def _parse(number: int, line: str) -> _Row | None:
    data, mark, comment = line.partition("#")
    if not (words := data.split()):
        return None
    labels = [] if ":" in words[0] else words.pop(0).split(",")
    query = int(words.pop(0)[4:]) if words and re.fullmatch(r"qid:-?\d{1,18}", words[0]) else None
    row = _Row([], query, comment.strip() if mark else None, [], [])
    for word in labels:
        if not text.is_numeral(word):
            raise FormatError(f"line {number} has {word[:40]!r} where a label belongs")
        row.labels.append(float(word))
    for word in words:
        if not ((pair := _PAIR.fullmatch(word)) and text.is_numeral(pair[2])):
            raise FormatError(f"line {number} has {word[:40]!r} where index:number belongs")
        row.indices.append(int(pair[1]))
        row.values.append(float(pair[2]))
    if len(set(row.indices)) < len(words):
        raise FormatError(f"line {number} has an index twice")
    return row


class Svmlight(Format):
    name = "svmlight"
    suffixes = (".svm", ".svmlight", ".libsvm", ".txt")
    streams = True
    sparse = True

    @classmethod
    def recognises(cls, head: bytes, size: int) -> bool:
        rows = [line.partition("#")[0] for line in text.head_lines(head)[:50]]
        return any(
            re.match(r"\s*([-+\d.,eE]+\s+)?(qid:\d+\s+)?\d+:[-+.\d]+([eE][-+]?\d+)?(\s|$)", r)
            for r in rows[:5] + rows[-1:]
        )

    def __init__(self, path: Path, options: Options) -> None:
        super().__init__(path, options)
        self.single_key(np.dtype(options.text_dtype))
        self.fields = ["label"]
        self.rows, self.lowest, self.highest, self.several_labels = 0, 1, 0, False
        for row in self._rows():
            self.rows += 1
            self.lowest, self.highest = (
                min([self.lowest, *row.indices]),
                max([self.highest, *row.indices]),
            )
            self.several_labels |= len(row.labels) > 1
        self.base = self.lowest if options.index_base is None else options.index_base
        needed = self.highest + 1 - self.base
        self.width = options.in_dim or needed
        if self.lowest < self.base:
            raise FormatError("it has the index 0, but --index-base is 1")
        if not max(1, needed) <= self.width <= _checks.MAX_DIM:
            raise FormatError(
                f"its highest index is {self.highest}, "
                f"which does not fit a width of {min(self.width, _checks.MAX_DIM)}"
            )
        if options.index_base is None and self.base == 0:
            self.notes["note"] = (
                "its indices start at 0: pass --index-base 0 for related files, which may lack a 0"
            )

    def outline(self) -> Outline:
        return Outline(self.width, self.base)

    def _rows(self) -> Iterator[_Row]:
        lines = self.filled_lines()
        return filter(None, (_parse(number, line) for number, line in lines))

    def chunks(self) -> Iterator[Chunk]:
        from scipy.sparse import csr_array

        for batch in text.batches(self._rows(), lambda row: 16 * len(row.indices) + 512):
            indptr = np.cumsum([0, *(len(row.indices) for row in batch)])
            indices = np.array([i for row in batch for i in row.indices], np.int64) - self.base
            with np.errstate(over="ignore"):
                values = np.array([v for row in batch for v in row.values], self.dtypes["vector"])
            yield Chunk(
                {"vector": csr_array((values, indices, indptr), (len(batch), self.width))}, batch
            )

    def columns(self, chunk: Chunk) -> dict[str, Any]:
        labels = [
            row.labels if self.several_labels else next(iter(row.labels), None)
            for row in chunk.rest
        ]
        more = {
            "qid": [row.query for row in chunk.rest],
            "comment": [row.comment for row in chunk.rest],
        }
        given = {
            name: column for name, column in more.items() if any(v is not None for v in column)
        }
        return {"label": labels, **given, "vector": None}

    def cannot_hold_result(self) -> str:
        return "sparse"
