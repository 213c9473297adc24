"""safetensors. Its library validates a file; bytes are moved here, so none is held whole."""

import json
import math
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gpujl import _checks
from gpujl.arrays.layout import spans
from gpujl.formats import raw
from gpujl.formats.base import CHUNK_BYTES, FormatError, Options, Output
from gpujl.formats.tensors import Tensors

_KINDS = {"F": "float", "BF": "bfloat", "I": "int", "U": "uint"}
_NAMES = {
    f"{code}{bits}": f"{kind}{bits}" for code, kind in _KINDS.items() for bits in (8, 16, 32, 64)
}


def _dtype(code: str) -> np.dtype:
    import ml_dtypes  # noqa: F401 - It teaches NumPy the name bfloat16.

    return np.dtype("bool" if code == "BOOL" else _NAMES.get(code, "V1"))


class Safetensors(Tensors):
    name = "safetensors"
    suffixes = (".safetensors",)

    @classmethod
    def recognises(cls, head: bytes, size: int) -> bool:
        return head[4:9] == b"\0\0\0\0{"

    def __init__(self, path: Path, options: Options) -> None:
        super().__init__(path, options)
        library = _checks.require("safetensors", "formats")
        try:
            library.safe_open(path, "np")
        except library.SafetensorError as error:
            raise FormatError(
                f"it is truncated or damaged, at {path.stat().st_size:,} bytes ({error})"
            ) from None
        with open(path, "rb") as file:
            self.entries = json.loads(file.read(*struct.unpack("<Q", file.read(8))))
            self.start = file.tell()
        self.metadata = self.entries.pop("__metadata__", None)
        self.declare(
            {name: (tuple(e["shape"]), _dtype(e["dtype"])) for name, e in self.entries.items()}
        )

    def _offset(self, name: str) -> int:
        return self.start + self.entries[name]["data_offsets"][0]

    def read_rows(self, name: str) -> Iterator[np.ndarray]:
        (rows, width), dtype = self.tensors[name]
        return raw.read_rows(self.path, self._offset(name), rows, width, dtype)

    def read_column(self, name: str) -> Any:
        (count,), dtype = self.tensors[name]
        column = np.fromfile(self.path, dtype, count, offset=self._offset(name))
        return column.astype(np.float32) if dtype.name == "bfloat16" else column

    @classmethod
    def write(cls, file: BinaryIO, source: "Safetensors", output: Output) -> None:
        entries = {name: dict(entry) for name, entry in source.entries.items()}
        sizes = {name: e["data_offsets"][1] - e["data_offsets"][0] for name, e in entries.items()}
        for key, dtype in output.dtypes.items():
            shape = [entries[key]["shape"][0], output.width]
            code = next(code for code, name in _NAMES.items() if name == dtype.name)
            entries[key] |= {"dtype": code, "shape": shape}
            sizes[key] = math.prod(shape) * dtype.itemsize
        end = 0
        # Wider types come first, which keeps every tensor aligned.
        for name in sorted(
            entries, key=lambda name: -sizes[name] // max(1, math.prod(entries[name]["shape"]))
        ):
            entries[name]["data_offsets"] = [end, end := end + sizes[name]]
        header = json.dumps(
            ({"__metadata__": source.metadata} if source.metadata else {}) | entries
        ).encode()
        header += b" " * (-len(header) % 8)
        file.write(struct.pack("<Q", len(header)) + header)

        def go_to(name: str) -> None:
            file.seek(8 + len(header) + entries[name]["data_offsets"][0])

        for key, _, parts in source.projected(output):
            go_to(key)
            for part in parts:
                raw.write_rows(file, part)
        with open(source.path, "rb") as old:
            for name in entries.keys() - output.dtypes.keys():
                go_to(name)
                old.seek(source._offset(name))
                for piece in spans(sizes[name], CHUNK_BYTES):
                    file.write(old.read(piece.stop - piece.start))
