"""HDF5, through h5py. A key is a dataset's path."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gpujl import _checks
from gpujl.arrays.layout import spans
from gpujl.formats import npy
from gpujl.formats.base import FormatError, Options, Output, held_dtype, rows_per_chunk
from gpujl.formats.tensors import Tensors


def _h5py() -> Any:
    return _checks.require("h5py", "formats")


def _copy_attributes(old: Any, new: Any) -> None:
    for name, value in old.attrs.items():
        new.attrs.create(name, value, dtype=old.attrs.get_id(name).dtype)


def _copy_all_but(keys: list[str], old: Any, new: Any) -> None:
    _copy_attributes(old, new)
    for name in old:
        path, link = f"{old.name}/{name}".lstrip("/"), old.get(name, getlink=True)
        if not isinstance(link, _h5py().HardLink):
            new[name] = link
        elif any(key.startswith(path + "/") for key in keys):
            _copy_all_but(keys, old[name], new.create_group(name))
        elif path not in keys:
            old.copy(name, new)


class Hdf5(Tensors):
    name = "hdf5"
    suffixes = (".hdf5", ".h5")

    @classmethod
    def recognises(cls, head: bytes, size: int) -> bool:
        return any(head.startswith(b"\x89HDF\r\n\x1a\n", offset) for offset in (0, 512))

    def __init__(self, path: Path, options: Options) -> None:
        super().__init__(path, options)
        tensors = {}

        def visit(name: str, item: Any) -> None:
            if isinstance(item, _h5py().Dataset):
                tensors[name] = item.shape or (), item.dtype

        try:
            with _h5py().File(path) as file:
                file.visititems(visit)
        except (OSError, RuntimeError, KeyError) as error:
            raise FormatError(f"it is truncated or damaged ({error})") from None
        self.declare(tensors)
        _checks.fits("one row", (self.width,), 8)

    def read_rows(self, name: str) -> Iterator[np.ndarray]:
        with _h5py().File(self.path) as file:
            data = file[name]
            for rows in spans(len(data), rows_per_chunk(self.width, data.dtype.itemsize)):
                yield data[rows]

    def read_column(self, name: str) -> Any:
        with _h5py().File(self.path) as file:
            data = file[name]
            return (
                data.asstr(errors="surrogateescape")[:].tolist()
                if _h5py().check_string_dtype(data.dtype)
                else data[:]
            )

    @classmethod
    def write(cls, file: BinaryIO, source: "Hdf5", output: Output) -> None:
        with _h5py().File(source.path) as old, _h5py().File(file, "w") as new:
            _copy_all_but(list(source.dtypes), old, new)
            for key, shape, parts in source.projected(output):
                dtype, first = held_dtype(output.dtypes[key], cls.name, npy.DTYPES), 0
                packing = old[key].compression if shape[0] else None
                data = new.create_dataset(key, shape, dtype, compression=packing)
                _copy_attributes(old[key], data)
                for part in parts:
                    data[first : (first := first + len(part))] = part
