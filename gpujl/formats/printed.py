"""An array or a tensor as ``print`` shows it. Each innermost pair of brackets is a row."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from gpujl.formats import text
from gpujl.formats.base import Chunk, Format, Options, Output
from gpujl.formats.errors import FormatError

_OPENING = re.compile(
    r"\s*(?:(?:[\w.]*(?:rray|ensor|atrix))\(\s*\[|\[+\s*[-+.\d][^],]*\d\.?\s+[-+.\d])"
)
_BETWEEN = re.compile(r"(?:[][\s,()]|[\w.]*(?:rray|ensor|atrix)\(|\w+=(?:\([^()]*\)|[^,()]*))*+")


class Printed(Format):
    name = "printed"
    suffixes = (".txt",)
    streams = True

    @classmethod
    def recognises(cls, head: bytes, size: int) -> bool:
        lines = text.head_lines(head)[:20]
        outside = re.sub(r"\[[^][]*(\]|$)", "", "".join(lines))
        opens = bool(lines and _OPENING.match("\n".join(lines[:2])))
        return opens and bool(_BETWEEN.fullmatch(outside.replace("...", "")))

    def __init__(self, path: Path, options: Options) -> None:
        super().__init__(path, options)
        self.single_key(np.dtype(options.text_dtype))
        _, first = next(self._rows(), (0, ""))
        self.width = text.checked_width(first.count(",") + 1)

    def _rows(self) -> Iterator[tuple[int, str]]:
        parts: list[str] | None = None
        depth = size = 0
        for number, line in self.filled_lines():
            for piece in re.split(r"([][])", line + " "):
                depth += (piece == "[") - (piece == "]")
                if "..." in piece:
                    raise FormatError(
                        f'line {number}: the array is cut short by "..."; save it with np.save'
                    )
                if piece == "[" and not "".join(parts or []).strip():
                    parts, size = [], 0
                elif piece == "]" and parts is not None:
                    yield number, text.list_values(f"[{''.join(parts)}]") or ""
                    parts = None
                elif parts is not None and (size := size + len(piece) + 50) <= text.MAX_LINE:
                    parts.append(piece)
                elif parts is not None:
                    raise text.TooLong(
                        f"the row on line {number} is longer than {text.MAX_LINE:,} characters"
                    )
                elif not _BETWEEN.fullmatch(piece):
                    raise FormatError(f"line {number} has {piece.strip()[:40]!r} outside any row")
        if depth:
            raise FormatError("it is cut short: its brackets do not close")

    def chunks(self) -> Iterator[Chunk]:
        for batch in text.batches(self._rows(), lambda row: len(row[1])):
            yield Chunk({"vector": text.parse_lines(batch, ",", self.width, self.dtypes["vector"])})

    @classmethod
    def write(cls, file: BinaryIO, source: Format, output: Output) -> None:
        lead = "["
        for chunk in output.chunks:
            file.write(
                text.encode(
                    lead + "\n ".join(f"[{row}]" for row in text.format_rows(chunk.only(), " "))
                )
            )
            lead = "\n "
        file.write(b"]\n")
