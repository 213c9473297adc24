"""Sparse entries in any order, as runs of rows, by way of temporary files."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpujl.arrays.layout import spans
from gpujl.formats.errors import FormatError

ENTRIES = 2**20  # At a time.
ROWS = 2**13  # In a chunk, whose projection is dense.
Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # Rows, columns and values.


def check(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
    for index, size in zip((rows, columns), shape, strict=True):
        if len(index) and not 0 <= index.min() <= index.max() < size:
            raise FormatError(f"an entry lies outside its shape, {shape[0]} x {shape[1]}")


def by_rows(
    entries: Iterator[Entries], shape: tuple[int, int], count: int, dtype: np.dtype
) -> Iterator[Any]:
    """CSR arrays that follow each other. ``count`` is about the number of entries."""
    from scipy.sparse import coo_array

    height = max(1, shape[0] * ENTRIES // max(count, ENTRIES))
    kind = np.dtype([("row", np.int64), ("column", np.int64), ("value", dtype)])
    with tempfile.TemporaryDirectory() as folder:
        for rows, columns, values in entries:
            check(rows, columns, shape)
            records = np.rec.fromarrays([rows, columns, values], kind)[
                np.argsort(rows // height, kind="stable")
            ]
            bands, firsts = np.unique(records["row"] // height, return_index=True)
            for band, piece in zip(bands, np.split(records, firsts[1:]), strict=False):
                with open(Path(folder, str(band)), "ab") as file:
                    file.write(piece.tobytes())
        for band, some in enumerate(spans(shape[0], height)):
            path = Path(folder, str(band))
            held = np.fromfile(path, kind) if path.exists() else np.empty(0, kind)
            held = held[np.argsort(held["row"], kind="stable")]
            numbers = held["row"] - some.start
            for run in spans(some.stop - some.start, ROWS):
                part = slice(*np.searchsorted(numbers, [run.start, run.stop]))
                places = numbers[part] - run.start, held["column"][part]
                yield coo_array(
                    (held["value"][part], places), (run.stop - run.start, shape[1])
                ).tocsr()
