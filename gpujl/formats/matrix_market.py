"""Matrix Market, by coordinates or as an array. SciPy's reader would hold the whole matrix."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gpujl.formats import coordinates, text
from gpujl.formats.base import Chunk, Format, Options
from gpujl.formats.errors import FormatError

_MIRROR = {"general": 0, "symmetric": 1, "skew-symmetric": -1}
_MOST_ROWS_PER_BYTE = (
    2**16
)  # Empty rows take no room, so a damaged header could ask for any number.


class MatrixMarket(Format):
    name = "mtx"
    suffixes = (".mtx", ".mm")
    streams = True
    rows: int

    @classmethod
    def recognises(cls, head: bytes, size: int) -> bool:
        return any(line.lower().startswith("%%matrixmarket") for line in text.head_lines(head)[:1])

    def __init__(self, path: Path, options: Options) -> None:
        super().__init__(path, options)
        self.single_key(np.dtype(options.text_dtype))
        banner = next(self.filled_lines(), (0, ""))[1].lower().split()
        if (
            len(banner) != 5
            or banner[:2] != ["%%matrixmarket", "matrix"]
            or banner[2] not in ("coordinate", "array")
        ):
            raise FormatError("it does not open with a Matrix Market banner")
        if (
            banner[3] not in ("real", "double", "integer", "unsigned-integer", "pattern")
            or banner[4] not in _MIRROR
        ):
            raise FormatError(
                f"it holds a {banner[3]} {banner[4]} matrix, but vectors must be real"
            )
        self.sparse, self.pattern, self.mirror = (
            banner[2] == "coordinate",
            banner[3] == "pattern",
            _MIRROR[banner[4]],
        )
        number, line = next(self._data(), (0, ""))
        if len(sizes := line.split()) != 2 + self.sparse or not all(
            s.isascii() and s.isdigit() and len(s) < 17 for s in sizes
        ):
            raise FormatError(f"line {number} should give the matrix's size")
        self.rows, self.width, *count = map(int, sizes)
        triangle = self.rows * (self.rows + self.mirror) // 2
        self.count = count[0] if count else triangle if self.mirror else self.rows * self.width
        absurd = self.rows > _MOST_ROWS_PER_BYTE * path.stat().st_size
        if absurd or not 0 < self.width <= 2**53 or (self.mirror and self.rows != self.width):
            raise FormatError(
                f"its header gives a {banner[4]} matrix of {self.rows} x {self.width}"
            )
        if not self.sparse:
            text.checked_width(self.width)

    def _data(self) -> Iterator[tuple[int, str]]:
        return (item for item in self.filled_lines() if not item[1].startswith("%"))

    def _entries(self) -> Iterator[coordinates.Entries]:
        next(lines := self._data())
        done, cells = 0, 2 * self.sparse + (not self.pattern)
        if not self.sparse:  # Down the columns, and of a symmetric matrix only below the diagonal.
            tops = (
                np.arange(self.width) + (self.mirror < 0)
                if self.mirror
                else np.zeros(self.width, int)
            )
            ends = np.cumsum(self.rows - tops)
        for batch in text.batches(lines, lambda item: len(item[1])):
            table = text.parse_lines(batch, " ", cells, np.dtype(float))
            if (done := done + len(table)) > self.count:
                break
            if self.sparse:
                if not (np.abs(table[:, :2]) <= 2**53).all() or (table[:, :2] % 1).any():
                    raise FormatError(
                        f"lines {batch[0][0]} to {batch[-1][0]} have an index that is no integer"
                    )
                rows, columns = table[:, :2].T.astype(np.int64) - 1
            else:
                columns = np.searchsorted(
                    ends, numbers := np.arange(done - len(table), done), "right"
                )
                rows = numbers - ends[columns] + self.rows
            with np.errstate(over="ignore"):
                values = (np.ones(len(table)) if self.pattern else table[:, -1]).astype(
                    self.dtypes["vector"]
                )
            yield rows, columns, values
            if self.mirror:
                off = rows != columns
                yield columns[off], rows[off], self.mirror * values[off]
        if done != self.count:
            held = "more" if done > self.count else done
            raise FormatError(f"its header gives {self.count:,} entries, but it holds {held}")

    def chunks(self) -> Iterator[Chunk]:
        shape = self.rows, self.width
        for part in coordinates.by_rows(self._entries(), shape, self.count, self.dtypes["vector"]):
            yield Chunk({"vector": part if self.sparse else part.toarray()})

    def cannot_hold_result(self) -> str:
        return "Matrix Market"
