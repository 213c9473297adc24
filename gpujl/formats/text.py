"""What text formats share: decoding, lines, and numbers."""

import codecs
import gzip
import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np

from gpujl.formats.base import FormatError

T = TypeVar("T")
MAX_LINE = 2**26  # Characters in a line or a cell.
MAX_TEXT_WIDTH = 2**21
_BATCH = 2**23  # Characters parsed at a time.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf|infinity)", re.I | re.ASCII)


def open_bytes(path: Path) -> IO[bytes]:
    with open(path, "rb") as file:
        zipped = file.read(3) == b"\x1f\x8b\x08"
    opener: Any = gzip.open if zipped else open
    return opener(path, "rb")


def _encoding(head: bytes, asked: str | None) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if asked:
        try:
            return codecs.lookup(asked).name
        except LookupError:
            raise ValueError(f"--encoding {asked} is not an encoding that Python knows") from None
    even, odd = (head[start:400:2].count(0) / max(1, len(head[start:400:2])) for start in (0, 1))
    if abs(even - odd) > 0.7:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def head_lines(head: bytes) -> list[str]:
    """The first lines that are not blank, for telling formats apart. None if it is not text."""
    text = head.decode(_encoding(head, None), "replace")
    if re.search("[\0-\x08]", text[:4096]):
        return []
    return [line for line in re.split("[\r\n]", text, maxsplit=200)[:200] if line.strip()]


def lines(path: Path, encoding: str | None) -> Iterator[str]:
    """With their endings. Bytes that are not UTF-8 pass through, to be written back unchanged."""
    with open_bytes(path) as file:
        head = file.read(2**20)
        file.seek(0)
        name = _encoding(head, encoding)
        errors = "surrogateescape" if name.startswith("utf-8") else "strict"
        returns_only = head.count(b"\r") > 2 * head.count(b"\n")
        reader, number = io.TextIOWrapper(file, name, errors, "" if returns_only else "\n"), 0
        try:
            while line := reader.readline(MAX_LINE + 1):
                number += 1
                if len(line) > MAX_LINE:
                    raise FormatError(f"line {number} is longer than {MAX_LINE:,} characters")
                yield line
        except UnicodeError as error:
            raise FormatError(f"it is not valid {name} after line {number} ({error})") from None


def filled_lines(path: Path, encoding: str | None) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, numbered from 1, without trailing blanks."""
    for number, line in enumerate(lines(path, encoding), 1):
        if line := line.rstrip(" \t\r\n\x1a"):
            yield number, line


def encode(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def batches(items: Iterable[T], size: Callable[[T], int]) -> Iterator[list[T]]:
    batch: list[T] = []
    total = 0
    for item in items:
        batch.append(item)
        total += size(item) + 100
        if total >= _BATCH:
            yield batch
            batch, total = [], 0
    if batch:
        yield batch


def is_numeral(word: str) -> bool:
    return _NUMBER.fullmatch(word.strip()) is not None


def checked_width(width: int) -> int:
    if not 0 < width <= MAX_TEXT_WIDTH:
        raise FormatError(
            f"its vectors have {width:,} values; text may have 1 to {MAX_TEXT_WIDTH:,}"
        )
    return width


def parse_rows(
    rows: Sequence[tuple[int, str | None]], width: int, dtype: np.dtype, separator: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The matrix of (line number, values) pairs, and which rows are None. Those hold zeros."""
    nulls, texts = np.array([row is None for _, row in rows]), [r for _, r in rows if r is not None]
    matrix = np.zeros((len(rows), width), dtype)
    try:
        with warnings.catch_warnings(action="ignore"):
            values = np.loadtxt(texts, dtype, comments=None, delimiter=separator, ndmin=2)
        if texts and values.shape != (len(texts), width):
            raise ValueError("the rows are ragged")
    except ValueError as error:
        for number, row in rows:
            if row is not None:
                _explain(number, row.split(separator) if row.strip() else [], width)
        raise FormatError(f"lines {rows[0][0]} to {rows[-1][0]}: {error}") from None
    matrix[~nulls] = values.reshape(-1, width)
    return matrix, nulls


def _explain(number: int, words: list[str], width: int) -> None:
    for word in words:
        if "..." in word or "\N{HORIZONTAL ELLIPSIS}" in word:
            raise FormatError(
                f'line {number}: the vector is cut short by "..."; save all its values'
            )
        if not is_numeral(word):
            found = repr(word.strip()[:40]) if word.strip() else "an empty value"
            raise FormatError(f"line {number} has {found} where a number belongs")
    if len(words) != width:
        raise FormatError(f"line {number} has {len(words)} values, but the vectors have {width}")


def format_rows(vectors: np.ndarray, separator: str) -> Iterator[str]:
    """With enough digits to give back the same bits."""
    style = separator.join([{2: "%.5g", 4: "%.9g", 8: "%r"}[vectors.itemsize]] * vectors.shape[1])
    return (style % tuple(row.tolist()) for row in vectors.astype(float))
