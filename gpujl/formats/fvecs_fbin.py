"""TEXMEX's ``fvecs`` and ``bvecs``, where each row opens with its width, and DiskANN's ``fbin``,
``u8bin`` and ``i8bin``, where the file opens with its shape."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, ClassVar

import numpy as np

from gpujl.formats import raw
from gpujl.formats.base import Chunk, Format, FormatError, Options, Output, the_dtype


class _Plain(Format):
    dtype: ClassVar[np.dtype]
    writes_any = bare = True
    rows: int

    def _open(self, layout: str) -> tuple[int, ...]:
        self.single_key(self.dtype)
        with open(self.path, "rb") as file:
            head = file.read(struct.calcsize(layout))
        if len(head) < struct.calcsize(layout):
            raise FormatError("it is truncated inside its header")
        return struct.unpack(layout, head)

    def cannot_hold_result(self) -> str | None:
        return "8-bit" if self.dtype.itemsize == 1 else None


class Fvecs(_Plain):
    name = "fvecs"
    suffixes = (".fvecs",)
    dtype: ClassVar[np.dtype] = np.dtype("<f4")

    @classmethod
    def recognises(cls, head: bytes, size: int) -> bool:
        step = 4 + int.from_bytes(head[:4], "little") * cls.dtype.itemsize
        starts = range(0, len(head) - 3, step)
        return step > 4 and size % step == 0 and all(head[i : i + 4] == head[:4] for i in starts)

    def __init__(self, path: Path, options: Options) -> None:
        super().__init__(path, options)
        (self.width,), size = self._open("<i"), path.stat().st_size
        self.step = 4 + max(0, self.width) * self.dtype.itemsize
        self.rows = -(-size // self.step)
        raw.check_size(self.rows, self.width, self.rows * self.step, size)

    def chunks(self) -> Iterator[Chunk]:
        done = 0
        for rows in raw.read_rows(
            self.path, 0, self.rows, self.step // self.dtype.itemsize, self.dtype
        ):
            widths, vectors = np.split(rows, [4 // self.dtype.itemsize], axis=1)
            widths = widths.view("<i4")[:, 0]
            for row in np.flatnonzero(widths != self.width)[:1]:
                raise FormatError(
                    f"row {done + row + 1} has width {widths[row]}, but the first has {self.width}"
                )
            done += len(rows)
            yield Chunk({"vector": vectors})

    @classmethod
    def write(cls, file: BinaryIO, source: Format, output: Output) -> None:
        the_dtype(output, cls.name, [cls.dtype.name])
        width = np.array([output.width], "<i4").view(cls.dtype)
        for chunk in output.chunks:
            rows = np.empty((len(chunk.only()), len(width) + output.width), cls.dtype)
            rows[:, : len(width)], rows[:, len(width) :] = width, chunk.only()
            raw.write_rows(file, rows)


class Bvecs(Fvecs):
    name, suffixes, dtype, writes_any = "bvecs", (".bvecs",), np.dtype("u1"), False


class Fbin(_Plain):
    name = "fbin"
    suffixes: ClassVar[tuple[str, ...]] = (".fbin", ".bin")
    dtype: ClassVar[np.dtype] = np.dtype("<f4")

    @classmethod
    def recognises(cls, head: bytes, size: int) -> bool:
        rows, width = struct.unpack("<II", head[:8].ljust(8, b"\0"))
        return width > 0 and size == 8 + rows * width * cls.dtype.itemsize

    def __init__(self, path: Path, options: Options) -> None:
        super().__init__(path, options)
        if (
            self.dtype.itemsize == 1
            and not options.format
            and path.suffix.lower() not in self.suffixes
        ):
            raise FormatError(
                "it holds bytes, signed or not: pass --format u8bin or --format i8bin"
            )
        self.rows, self.width = self._open("<II")
        needed = 8 + self.rows * self.width * self.dtype.itemsize
        raw.check_size(self.rows, self.width, needed, path.stat().st_size)

    def chunks(self) -> Iterator[Chunk]:
        return (
            Chunk({"vector": rows})
            for rows in raw.read_rows(self.path, 8, self.rows, self.width, self.dtype)
        )

    @classmethod
    def write(cls, file: BinaryIO, source: Format, output: Output) -> None:
        the_dtype(output, cls.name, [cls.dtype.name])
        file.write(bytes(8))
        rows = sum(
            raw.write_rows(file, chunk.only().astype(cls.dtype, copy=False))
            for chunk in output.chunks
        )
        file.seek(0)
        file.write(struct.pack("<II", rows, output.width))


class U8bin(Fbin):
    name, suffixes, dtype, writes_any = "u8bin", (".u8bin",), np.dtype("u1"), False


class I8bin(Fbin):
    name, suffixes, dtype, writes_any = "i8bin", (".i8bin",), np.dtype("i1"), False
