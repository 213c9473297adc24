"""Word vectors as text: word2vec and fastText's ``.vec``, which open with a header, and GloVe."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice, takewhile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gpujl.formats import text
from gpujl.formats.base import Chunk, Format, FormatError, Options, Output

_COMMENTS = "# ", "% ", "// "
_OPEN_TO_DOUBT = re.compile(r"(^|[,;:|=])[-+]?([\d.]*\d([eE][-+]?\d+)?|nan|inf),?$")
_FIELD = re.compile(r"[^ \t]+")


def read_header(line: str) -> tuple[int, int] | None:
    match = re.fullmatch(r"\s*(\d{1,18})[ \t]+(\d{1,18})\s*", line, re.ASCII)
    return (int(match[1]), int(match[2])) if match else None


def token_column(tokens: list[bytes]) -> list[bytes] | list[str]:
    try:
        return [token.decode() for token in tokens]
    except UnicodeDecodeError:
        return tokens


def _width(lines: list[str]) -> int:
    """The usual count of numbers after a token."""
    counts = (
        sum(1 for _ in takewhile(text.is_numeral, line.split(" ")[:0:-1]))
        for line in map(_spaced, lines)
    )
    return Counter(counts).most_common(1)[0][0]


def _spaced(line: str) -> str:
    text.checked_width(line.count(" ") // 4 + 1)
    return " " * line.startswith(" ") + " ".join(_FIELD.findall(line))


class Glove(Format):
    name = "glove"
    suffixes = (".txt", ".vec")
    streams = True

    @classmethod
    def recognises(cls, head: bytes, size: int) -> bool:
        lines = [line for line in text.head_lines(head) if not line.startswith(_COMMENTS)][:20]
        if not lines or ("\t" in lines[0] and " " not in lines[0].partition("\t")[2]):
            return False
        if (width := _width(lines)) < 2 or not _width(lines[:1]) > 0 or lines[0].startswith('""'):
            return False  # A header makes it a table.
        counting = lines[0].split()[-width:] == [str(i) for i in range(width)]
        if counting and lines[1:] and all("." in line for line in lines[1:]):
            return False
        # Where lines open with a number, or their tokens end in one, that may as well be a
        # dimension: see ``csv``.
        tokens = [_spaced(line).rsplit(" ", width)[0] for line in lines]
        return 5 * sum(bool(_OPEN_TO_DOUBT.search(token)) for token in tokens) < 4 * len(tokens)

    def __init__(self, path: Path, options: Options) -> None:
        super().__init__(path, options)
        self.single_key(np.dtype(options.text_dtype))
        self.fields = ["token"]
        self.width = 0
        lines = [line for _, line in islice(self._rows(), 20)]
        if not lines:
            raise FormatError("it has only blank lines")
        self.width = text.checked_width(self._read_width(lines))

    def _rows(self) -> Iterator[tuple[int, str]]:
        """A comment's mark is a token like any other, if a whole vector follows it."""
        comments = 0
        for number, line in self.filled_lines():
            if line.startswith(("#", "% ", "// ")) and _width([line]) < (self.width or 2):
                self.notes["comments"] = (
                    f"comment lines, which are no rows: {(comments := comments + 1)}"
                )
            else:
                yield number, line

    def _read_width(self, lines: list[str]) -> int:
        return _width(lines)

    def _split(self, number: int, line: str) -> tuple[str, str]:
        """The token and the values. A token may hold spaces, but no stray decimal number."""
        token, _, values = line.partition(" ")
        if values.count(" ") == self.width - 1 and "  " not in line and "\t" not in line:
            return token, values
        fields = list(_FIELD.finditer(line))
        if len(fields) < self.width + (line[0] != " "):
            raise FormatError(
                f"line {number} has {len(fields) - 1} values, but the vectors have {self.width}"
            )
        token, values = line[: fields[-self.width].start() - 1], line[fields[-self.width].start() :]
        last = fields[-self.width - 1][0] if len(fields) > self.width + 1 else ""
        if text.is_numeral(last) and (not last.isdigit() or last == "0" or "." not in values):
            raise FormatError(
                f"line {number} has {len(fields) - 1} values, but the vectors have {self.width}"
            )
        return token.rstrip(" \t") or token, values

    def chunks(self) -> Iterator[Chunk]:
        lines, count = self._rows(), 0
        for batch in text.batches(
            islice(lines, self.rows is not None, None), lambda item: len(item[1])
        ):
            parts = [self._split(*item) for item in batch]
            rows = [(item[0], part[1]) for item, part in zip(batch, parts, strict=True)]
            vectors = text.parse_lines(rows, " ", self.width, self.dtypes["vector"])
            count += len(batch)
            yield Chunk({"vector": vectors}, [text.encode(token) for token, _ in parts])
        if self.rows not in (None, count):
            raise FormatError(f"its header gives {self.rows} vectors, but it holds {count}")

    def columns(self, chunk: Chunk) -> dict[str, Any]:
        return {"token": token_column(chunk.rest), "vector": None}

    @classmethod
    def write(cls, file: BinaryIO, source: "Glove", output: Output) -> None:
        if source.rows is not None:
            file.write(b"%d %d\n" % (source.rows, output.width))
        for chunk in output.chunks:
            rows = zip(chunk.rest, text.format_rows(chunk.only(), " "), strict=True)
            file.write(b"".join(b"%s %s\n" % (token, row.encode()) for token, row in rows))


class Word2Vec(Glove):
    name = "word2vec"

    @classmethod
    def recognises(cls, head: bytes, size: int) -> bool:
        lines = text.head_lines(head)[:20]
        header = read_header(lines[0]) if lines else None
        if header is None:
            return False
        # The binary form has the same header, and may by chance hold no control character.
        ends = "".join(line.split(" ", 1)[-1] for line in lines[1:]).replace("\t", " ")
        return len(lines) == 1 or _width(lines[1:]) > 0 or (ends.isascii() and ends.isprintable())

    def _read_width(self, lines: list[str]) -> int:
        if (header := read_header(lines[0])) is None:
            raise FormatError("it does not open with a count and a width: try --format glove")
        self.rows, width = header
        if len(lines) > 1 and 0 < (found := _width(lines[1:])) != width:
            raise FormatError(f"its header gives width {width}, but its rows have {found} values")
        return width
