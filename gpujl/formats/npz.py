"""NumPy's ``.npz``: named dense arrays, or one SciPy sparse matrix."""

import math
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gpujl import _checks
from gpujl.arrays import Csr
from gpujl.arrays.layout import spans
from gpujl.arrays.sparse import row_runs
from gpujl.formats import compression, foreign, npy, raw, sparse_npz
from gpujl.formats.base import (
    CHUNK_BYTES,
    Chunk,
    FormatError,
    Options,
    Output,
    held_dtype,
    rows_per_chunk,
)
from gpujl.formats.tensors import Tensors


class Npz(Tensors):
    name = "npz"
    suffixes = (".npz",)

    @classmethod
    def recognises(cls, head: bytes, size: int) -> bool:
        return head.startswith(b"PK\x03\x04")

    def __init__(self, path: Path, options: Options) -> None:
        super().__init__(path, options)
        tensors = {}
        with zipfile.ZipFile(path) as archive:
            if name := foreign.by_members(compression.data_members(path)):
                raise FormatError(f"it is {name}")
            for info in archive.infolist():
                if info.filename.endswith(".npy"):
                    with archive.open(info) as member:
                        shape, _, dtype = npy.read_header(member)
                        needed = member.tell() + math.prod(shape) * dtype.itemsize
                    if not dtype.hasobject and needed != info.file_size:
                        raise FormatError(
                            f"{info.filename} should take {needed:,} bytes, "
                            f"but has {info.file_size:,}"
                        )
                    tensors[info.filename[:-4]] = shape, dtype
        if {"format", "shape", "data"} <= set(tensors):
            self._open_sparse(
                sum(math.prod(shape) * dtype.itemsize for shape, dtype in tensors.values()),
                tensors["data"][1],
            )
            return
        if tensors and all(dtype.hasobject for _, dtype in tensors.values()):
            npy.check_dtype(np.dtype(object))
        self.declare(tensors)

    def _open_sparse(self, size: int, dtype: np.dtype) -> None:
        from scipy import sparse

        self.matrix: Any = None
        try:
            with np.load(self.path) as archive:  # It refuses pickles.
                self.kind, shape = archive["format"].item(), tuple(map(int, archive["shape"]))
                streamed = sparse_npz.streamable(archive)
            if not streamed:
                _checks.fits("the sparse matrix, in bytes,", (size,), 3)
                matrix = sparse.load_npz(self.path)
                getattr(matrix, "check_format", lambda: None)()
                self.matrix = sparse.csr_array(matrix.reshape((-1, matrix.shape[-1])))
                shape = self.matrix.shape
            if min(shape) < 0 or not shape[1]:
                raise ValueError(f"its shape is {shape}")
        except (KeyError, TypeError, ValueError, NotImplementedError) as error:
            raise FormatError(f"it is not a valid sparse matrix ({error})") from None
        npy.check_dtype(dtype)
        self.single_key(dtype)
        self.sparse, self.tensors, (self.rows, self.width) = True, {}, shape

    def chunks(self) -> Iterator[Chunk]:
        if not self.sparse:
            return super().chunks()
        if (m := self.matrix) is None:
            parts = sparse_npz.chunks(self.path, self.kind, (self.rows or 0, self.width))
        else:
            runs = row_runs(Csr(m.data, m.indices, m.indptr, m.shape), 512, CHUNK_BYTES // 8)
            parts = (m[rows] for rows in runs)
        return (Chunk({"vector": part}, 0) for part in parts)

    def read_rows(self, name: str) -> Iterator[np.ndarray]:
        with zipfile.ZipFile(self.path) as archive, archive.open(name + ".npy") as member:
            (rows, width), fortran, dtype = npy.read_header(member)
            if fortran:  # A member cannot be read out of order, so it is unpacked first.
                with tempfile.TemporaryDirectory() as folder:
                    with open(unpacked := Path(folder, "rows"), "wb") as file:
                        shutil.copyfileobj(member, file)
                    yield from raw.read_rows(unpacked, 0, rows, width, dtype, fortran)
                return
            for part in spans(rows, rows_per_chunk(width, dtype.itemsize)):
                size = (part.stop - part.start) * width * dtype.itemsize
                yield np.frombuffer(member.read(size), dtype).reshape(-1, width)

    def read_column(self, name: str) -> Any:
        if self.tensors[name][1].hasobject:
            raise FormatError(
                f"{name} holds pickled objects, which are never loaded: write .npz or .npy"
            )
        with np.load(self.path) as archive:
            return archive[name]

    def cannot_hold_result(self) -> str | None:
        return "sparse" if self.sparse else None

    @classmethod
    def write(cls, file: BinaryIO, source: "Npz", output: Output) -> None:
        with zipfile.ZipFile(source.path) as old, zipfile.ZipFile(file, "w") as new:

            def create(name: str) -> Any:
                info = zipfile.ZipInfo(name, old.getinfo(name).date_time)
                info.compress_type = old.getinfo(name).compress_type
                return new.open(info, "w", force_zip64=True)

            for key, shape, parts in source.projected(output):
                with create(key + ".npy") as member:
                    member.write(
                        npy.header(shape, held_dtype(output.dtypes[key], cls.name, npy.DTYPES))
                    )
                    for part in parts:
                        raw.write_rows(member, part)
            for name in old.namelist():
                if name.removesuffix(".npy") not in source.dtypes:
                    with old.open(name) as given, create(name) as member:
                        shutil.copyfileobj(given, member)
