"""What text formats share: decoding, lines, and numbers."""

import codecs
import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO, Any, TypeVar

import numpy as np

from gpujl.formats.errors import FormatError

T = TypeVar("T")
MAX_LINE = 2**26  # Characters in a line or a cell.
MAX_TEXT_WIDTH = 2**21
_BATCH = 2**23  # Characters parsed at a time.
_COMPILED = 2**16  # Characters, from which the compiled parser is worth loading.
NULLS = {"", "null", "none", "nan", "na", "n/a", "\\n"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf|infinity)", re.I | re.ASCII)
_WRAPPED = re.compile(
    r"\s*(?:<tf\.Tensor: [^][]*numpy=)?'?(?:[\w.]*\(\s*|ARRAY)?[\[({]+([^][{}]*)[\])}]"
    r"[\])}]*(?:,\s*\w+=(?:\([^()]*\)|[^,()]*))*\)?>?(?:'::\w+)?\s*"
)
_BARE = re.compile(
    r"\s*[-+]?[\d.]+(?:[eE][-+]?\d+)?\s*(?:[\s,;|]\s*[-+.\d]|[\s,;|]\s*(?:nan|inf))", re.I
)
_GROUPED = re.compile(
    r"\s*[-+]?\d{1,3}(?:[, ]\d{3})+(?:[.,]\d+)?\s*|\s*[-+]?[\d.]+,\d+(?:[eE][-+]?\d+)?\s*"
)
_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")


class TooLong(FormatError):
    pass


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


def _decoded(file: IO[bytes], encoding: str | None, read: Callable[[Any], str]) -> Iterator[str]:
    """Bytes that are not UTF-8 pass through, to be written back unchanged."""
    head = file.read(2**20)
    file.seek(0)
    name = _encoding(head, encoding)
    errors = "surrogateescape" if name.startswith("utf-8") else "strict"
    returns_only = head.count(b"\r") > 2 * head.count(b"\n")
    reader, number = io.TextIOWrapper(file, name, errors, "" if returns_only else "\n"), 0
    reader._CHUNK_SIZE = 2**18  # type: ignore[attr-defined]
    try:
        while piece := read(reader):
            number += 1
            if len(piece) > MAX_LINE:
                raise TooLong(f"line {number} is longer than {MAX_LINE:,} characters")
            yield piece
    except UnicodeError as error:
        raise FormatError(f"it is not valid {name} after line {number} ({error})") from None


def lines(file: IO[bytes], encoding: str | None) -> Iterator[str]:
    """With their endings."""
    return _decoded(file, encoding, lambda reader: reader.readline(MAX_LINE + 1))


def pieces(file: IO[bytes], encoding: str | None) -> Iterator[str]:
    return _decoded(file, encoding, lambda reader: reader.read(min(2**20, MAX_LINE)))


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
    return len(word) < 2000 and _NUMBER.fullmatch(word.strip()) is not None


def checked_width(width: int) -> int:
    if not 0 < width <= MAX_TEXT_WIDTH:
        raise FormatError(
            f"its vectors have {width:,} values; text may have 1 to {MAX_TEXT_WIDTH:,}"
        )
    return width


def list_values(cell: str) -> str | None:
    """The values of a list as programs print one, with commas between them. None if it is none."""
    if len(cell) > 2 * MAX_TEXT_WIDTH:
        checked_width(max(map(cell.count, ",;| ")) // 4 + 1)
    if "np." in cell:
        cell = _SCALAR.sub(r"\1", cell)
    if match := _WRAPPED.fullmatch(cell[1:] if cell.startswith("c(") else cell):
        inner = match[1].rstrip(")")
    elif _BARE.match(cell) and not _GROUPED.fullmatch(cell):
        inner = cell
    else:
        return None
    for separator in ";|":
        if separator in inner:
            return inner.replace(",", ".").replace(separator, ",")
    if "," not in inner:
        return ",".join(inner.split())
    inner = " ".join(inner.split()).removesuffix(",")
    if (
        ", " in inner and "." not in inner
    ):  # Where a space follows each separator, others are decimal.
        return inner.replace(", ", ";").replace(",", ".").replace(";", ",")
    return inner


def is_list(cell: str) -> bool:
    """Without brackets it must be numbers alone, as far as its first few show."""
    if (values := list_values(cell)) is None:
        return False
    words = values.split(",", 4)[: 4 if _BARE.match(cell) else 1]
    return all(is_numeral(word) or word.strip() == "..." for word in words)


def is_bare(cell: str) -> bool:
    """Whether a list has no brackets."""
    return _BARE.match(cell) is not None


def list_style(cell: str) -> tuple[str, str, str]:
    """How a list like this one is opened, separated and closed."""
    if cell.startswith("{"):
        return "{", ",", "}"
    if _BARE.match(cell):
        return "", next((mark for mark in (";", "|", ", ", ",", "\t") if mark in cell), " "), ""
    return "[", "," if "," in cell and " " not in cell else ", ", "]"


def values_of_cell(where: str, cell: str) -> str | None:
    """None for a null."""
    values = list_values(cell)
    if values is None and cell.strip().lower() not in NULLS:
        raise FormatError(f"{where} has {cell[:40]!r} where a whole list of numbers belongs")
    return values


def parse_rows(
    plain: list[str],
    separator: str,
    fully: Callable[[int], tuple[str, str | None]],
    width: int,
    dtype: np.dtype,
) -> tuple[np.ndarray, np.ndarray]:
    """The matrix of some rows, and which are null. Those hold zeros.

    ``plain`` has each row's text, if that is simply numbers with ``separator`` between them.
    Otherwise ``fully(i)`` gives where the row stands, and its values with commas, or None.
    """
    matrix, nulls = np.empty((len(plain), width), dtype), np.zeros(len(plain), bool)
    left: Any = range(len(plain))
    if sum(map(len, plain)) >= _COMPILED and separator.isascii():
        from gpujl.backends.cpu import numerals

        left = np.flatnonzero(numerals.parse(plain, separator, matrix)).tolist()
    rows = {i: fully(i) for i in left}
    nulls[[i for i, (_, values) in rows.items() if values is None]] = True
    matrix[nulls] = 0
    if filled := {i: (where, values) for i, (where, values) in rows.items() if values is not None}:
        matrix[list(filled)] = _by_numpy(list(filled.values()), width, dtype)
    return matrix, nulls


def parse_lines(
    rows: list[tuple[int, str]], separator: str, width: int, dtype: np.dtype
) -> np.ndarray:
    """The same for numbered lines, of which none is null. A space stands for any blanks."""

    def fully(i: int) -> tuple[str, str]:
        number, line = rows[i]
        if separator == " ":
            line = ",".join(line.replace(",", ";").split(None, width + 1))
        return f"line {number}", line

    return parse_rows([line for _, line in rows], separator, fully, width, dtype)[0]


def _by_numpy(rows: Sequence[tuple[str, str]], width: int, dtype: np.dtype) -> np.ndarray:
    for where, row in rows:
        if len(row) > 64 * width and row.count(",") >= width:
            raise FormatError(
                f"{where} has {row.count(',') + 1} values, but the vectors have {width}"
            )
    try:
        with warnings.catch_warnings(action="ignore"):
            texts = [row.replace("\n", " ").replace("\r", " ") for _, row in rows]
            values = np.loadtxt(texts, dtype, comments=None, delimiter=",", ndmin=2)
        if values.shape != (len(rows), width):
            raise ValueError("the rows are ragged")
    except ValueError as error:
        for where, row in rows:
            _explain(where, row.split(",") if row.strip() else [], width)
        raise FormatError(f"{rows[0][0]} to {rows[-1][0]}: {error}") from None
    return values


def _explain(where: str, words: list[str], width: int) -> None:
    for word in words:
        if "..." in word or "\N{HORIZONTAL ELLIPSIS}" in word:
            raise FormatError(f'{where}: the vector is cut short by "..."; save all its values')
        if not is_numeral(word):
            found = repr(word.strip()[:40]) if word.strip() else "an empty value"
            raise FormatError(f"{where} has {found} where a number belongs")
    if len(words) != width:
        raise FormatError(f"{where} has {len(words)} values, but the vectors have {width}")


def format_rows(vectors: np.ndarray, separator: str) -> Iterator[str]:
    """With enough digits to give back the same bits."""
    style = separator.join(
        [{1: "%d", 2: "%.5g", 4: "%.9g", 8: "%r"}[vectors.itemsize]] * vectors.shape[1]
    )
    return (style % tuple(row.tolist()) for row in vectors.astype(float))
