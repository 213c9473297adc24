"""What containers of named tensors share."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gpujl.arrays.dtypes import is_number
from gpujl.formats.base import Chunk, Format, FormatError, Output

# ann-benchmarks keeps the answers to its queries under these names.
_ANSWERS = ("neighbors", "distances")


class Tensors(Format):
    """A chunk's ``rest`` is the number of its first row."""

    def declare(self, tensors: Mapping[str, tuple[tuple[int, ...], np.dtype]]) -> None:
        """Choose among the tensors, given as shape and element type by name."""
        self.tensors = tensors
        widths = {
            name: shape[1]
            for name, (shape, dtype) in tensors.items()
            if len(shape) == 2 and shape[1] > 0 and is_number(dtype)
        }
        if not widths:
            held = ", ".join(
                f"{name} {shape} of {dtype}" for name, (shape, dtype) in tensors.items()
            )
            raise FormatError(f"it holds no 2-D array of numbers, only: {held[:300] or 'nothing'}")
        likely = [name for name in widths if name not in _ANSWERS and widths[name] > 1]
        likely = [name for name in likely if widths[name] == self.options.in_dim] or likely
        self.dtypes = {key: tensors[key][1] for key in self.choose_keys(widths, likely, "tensor")}
        self.rows = sum(tensors[key][0][0] for key in self.dtypes)
        self.fields = [name for name in tensors if name not in self.dtypes]
        self._vectors: dict[str, Any] = {}

    @abstractmethod
    def read_rows(self, name: str) -> Iterator[np.ndarray]:
        """A 2-D tensor in chunks."""

    @abstractmethod
    def read_column(self, name: str) -> Any:
        """A whole 1-D tensor, or None if it cannot be a column."""

    def chunks(self) -> Iterator[Chunk]:
        for key in self.dtypes:
            first = 0
            for rows in self.read_rows(key):
                yield Chunk({key: rows}, first)
                first += len(rows)

    def columns(self, chunk: Chunk) -> dict[str, Any]:
        """Beside the vectors, each 1-D tensor that has an entry for every row."""
        if len(self.dtypes) > 1:
            raise ValueError("a table holds one tensor's rows: give one --key at a time")
        if chunk.rest == 0:
            names = [name for name, (shape, _) in self.tensors.items() if shape == (self.rows,)]
            self._vectors = {name: self.read_column(name) for name in names}
        rows = slice(chunk.rest, chunk.rest + chunk.only().shape[0])
        beside = {name: whole[rows] for name, whole in self._vectors.items() if whole is not None}
        return beside | dict.fromkeys(chunk.vectors)

    def projected(
        self, output: Output
    ) -> Iterator[tuple[str, tuple[int, int], Iterator[np.ndarray]]]:
        """Each projected tensor's name, shape and chunks, which must be taken in this order."""

        def take(rows: int) -> Iterator[np.ndarray]:
            while rows:
                yield (part := next(output.chunks).only())
                rows -= len(part)

        for key in self.dtypes:
            rows = self.tensors[key][0][0]
            yield key, (rows, output.width), take(rows)
