"""Reading and writing matrices that lie in a file as plain bytes."""

import mmap
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from gpujl.arrays.layout import spans
from gpujl.formats.base import CHUNK_BYTES, MAX_WIDTH, FormatError, rows_per_chunk


def check_size(rows: int, width: int, needed: int, size: int) -> None:
    if not 0 < width <= MAX_WIDTH or rows < 0:
        raise FormatError(f"its header gives {rows} rows of width {width}")
    if needed != size:
        cause = "it is truncated" if size < needed else "it has extra bytes"
        raise FormatError(
            f"{cause}: its header gives {rows} x {width} values, which take {needed:,} bytes, "
            f"but it has {size:,}"
        )


def window(file: BinaryIO, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """A read-only view of part of a file. Its memory is given back when the view is dropped."""
    skip, size = offset % mmap.ALLOCATIONGRANULARITY, int(np.prod(shape)) * dtype.itemsize
    try:
        data = mmap.mmap(file.fileno(), skip + size, access=mmap.ACCESS_READ, offset=offset - skip)
    except OSError:  # Some network file systems cannot map.
        file.seek(offset)
        return np.frombuffer(file.read(size), dtype).reshape(shape)
    return np.frombuffer(data, dtype, offset=skip).reshape(shape)


def read_rows(
    path: Path, offset: int, rows: int, width: int, dtype: np.dtype, fortran: bool = False
) -> Iterator[np.ndarray]:
    with open(path, "rb") as file:
        for part in spans(rows, rows_per_chunk(width, dtype.itemsize)):
            count = part.stop - part.start
            if not fortran:
                yield window(
                    file, offset + part.start * width * dtype.itemsize, (count, width), dtype
                )
                continue
            block, column_bytes = np.empty((width, count), dtype), rows * dtype.itemsize
            for group in spans(width, CHUNK_BYTES // column_bytes):
                shape = (group.stop - group.start, rows)
                block[group] = window(file, offset + group.start * column_bytes, shape, dtype)[
                    :, part
                ]
            yield block.T


def write_rows(file: BinaryIO, vectors: np.ndarray) -> int:
    file.write(np.ascontiguousarray(vectors).reshape(-1).view(np.uint8).data)
    return len(vectors)
