"""A SciPy sparse matrix in an ``.npz``, streamed from its members."""

import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np

from gpujl.arrays.layout import spans
from gpujl.formats import coordinates, npy
from gpujl.formats.errors import FormatError


class _Member:
    """A 1-D array that is read from its start."""

    def __init__(self, file: IO[bytes], integers: bool = True) -> None:
        (self.size, *_), _, self.dtype = npy.read_header(file)
        if integers and self.dtype.kind not in "iu":
            raise FormatError("it is not a valid sparse matrix: its indices are not integers")
        self.file = file

    def take(self, count: int) -> np.ndarray:
        data = self.file.read(max(0, count) * self.dtype.itemsize)
        if len(data) != count * self.dtype.itemsize:
            raise FormatError("it is not a valid sparse matrix: its arrays do not fit each other")
        return np.frombuffer(data, self.dtype).astype(self.dtype.newbyteorder("="))


def streamable(archive: Any) -> bool:
    kind = archive["format"].item()
    return archive["shape"].shape == (2,) and (kind in (b"csr", b"csc") or "row" in archive)


def _compressed(
    data: _Member, indices: _Member, indptr: _Member, major: int
) -> Iterator[tuple[int, Any]]:
    """Runs of the major axis: where each starts, and its CSR arrays."""
    end = int(indptr.take(1)[0])
    data.take(end), indices.take(end)
    for block in spans(major, coordinates.ROWS):
        starts = np.append(end, indptr.take(block.stop - block.start).astype(np.int64))
        if (np.diff(starts) < 0).any():
            raise FormatError("it is not a valid sparse matrix: its row starts fall")
        first, end = 0, int(starts[-1])
        while first < len(starts) - 1:
            stop = max(
                first + 1,
                int(np.searchsorted(starts, starts[first] + coordinates.ENTRIES, "right")) - 1,
            )
            count = int(starts[stop] - starts[first])
            yield (
                block.start + first,
                (data.take(count), indices.take(count), starts[first : stop + 1] - starts[first]),
            )
            first = stop


def chunks(path: Path, kind: bytes, shape: tuple[int, int]) -> Iterator[Any]:
    from scipy.sparse import csr_array

    with zipfile.ZipFile(path) as archive, ExitStack() as stack:
        names = ("row", "col") if kind == b"coo" else ("indices", "indptr")
        if missing := {f"{name}.npy" for name in names} - set(archive.namelist()):
            raise FormatError(f"it is not a valid sparse matrix: it lacks {min(missing)}")
        files = (stack.enter_context(archive.open(f"{name}.npy")) for name in ("data", *names))
        data, first, second = (_Member(file, integers=n > 0) for n, file in enumerate(files))
        if kind == b"csr":
            for _, parts in _compressed(data, first, second, shape[0]):
                coordinates.check(parts[1][:0], parts[1], shape)
                yield csr_array(parts, (len(parts[2]) - 1, shape[1]))
            return
        entries: Iterator[coordinates.Entries]
        if kind == b"csc":
            entries = (
                (rows, start + np.repeat(np.arange(len(starts) - 1), np.diff(starts)), values)
                for start, (values, rows, starts) in _compressed(data, first, second, shape[1])
            )
        else:
            counts = (part.stop - part.start for part in spans(data.size, coordinates.ENTRIES))
            entries = ((first.take(n), second.take(n), data.take(n)) for n in counts)
        yield from coordinates.by_rows(entries, shape, data.size, data.dtype.newbyteorder("="))
