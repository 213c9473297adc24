"""The protocol that every file format follows: open, read in chunks, write in chunks."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, ClassVar, NamedTuple

import numpy as np

CHUNK_BYTES = 2**25
MAX_WIDTH = 2**31 - 1  # Of a dense vector in a binary file.


class FormatError(ValueError):
    """A file's content is wrong. The caller adds the file's name."""


@dataclass(frozen=True)
class Options:
    """What the user may say about an input file."""

    format: str | None = None
    keys: tuple[str, ...] = ()
    in_dim: int | None = None
    encoding: str | None = None
    text_dtype: str = "float32"
    index_base: int | None = None


@dataclass
class Chunk:
    """Consecutive rows of a file."""

    vectors: dict[str, Any]  # By key: a (rows, width) NumPy array or SciPy CSR array.
    rest: Any = None  # Everything else about these rows, in a form known to their format alone.
    nulls: dict[str, np.ndarray] = field(default_factory=dict)  # Rows with no vector, held as 0.

    def only(self) -> Any:
        (vectors,) = self.vectors.values()
        return vectors


@dataclass(frozen=True)
class Output:
    """Projected chunks on their way to a file."""

    chunks: Iterator[Chunk]
    width: int
    dtypes: Mapping[str, np.dtype]
    path: Path


class Outline(NamedTuple):
    """What the shards of one folder must agree on."""

    width: int
    base: int | None = None  # The first index, for a format that stores neither that nor its width.


class Format(ABC):
    """An open input file. ``__init__`` checks it and sets ``width``, ``dtypes`` and ``rows``."""

    name: ClassVar[str]
    suffixes: ClassVar[tuple[str, ...]]
    gzips: ClassVar[bool] = False  # Whether it may be gzipped: it is read and written in order.
    writes_any: ClassVar[bool] = False  # Whether ``write`` takes a source of any format.

    width: int
    dtypes: dict[str, np.dtype]  # The keys that are projected, and their element types.
    rows: int | None = None  # Over all keys, where known in advance.
    sparse = False
    note: str | None = None  # Something that was assumed, for the summary.

    def __init__(self, path: Path, options: Options) -> None:
        self.path, self.options = path, options

    @classmethod
    @abstractmethod
    def recognises(cls, head: bytes, size: int) -> bool:
        """Whether a file of ``size`` bytes that starts with ``head`` looks like this format."""

    @abstractmethod
    def chunks(self) -> Iterator[Chunk]:
        """All rows, in order. A container of tensors gives one key after the other."""

    def columns(self, chunk: Chunk) -> dict[str, Any]:
        """The chunk's columns by name, in order, with None in the place of each vector column."""
        return dict.fromkeys(chunk.vectors)

    def cannot_hold_result(self) -> str | None:
        """What kind of data this file holds, if its own format cannot hold the projection."""
        return None

    def outline(self) -> Outline:
        return Outline(self.width)

    @classmethod
    def write(cls, file: BinaryIO, source: Any, output: Output) -> None:
        """Write ``source`` again with the vectors of ``output``, unless it cannot hold them."""
        raise TypeError(f"{cls.name} is only read")

    def single_key(self, dtype: np.dtype) -> None:
        """Declare the vectors of a format that has no names."""
        if self.options.keys:
            raise FormatError(f"--key does not apply: {self.name} holds one set of vectors")
        self.dtypes = {"vector": dtype}

    def choose_keys(
        self, widths: Mapping[str, int], likely: Sequence[str], noun: str, fold_case: bool = False
    ) -> list[str]:
        """The keys asked for among ``widths``, or the only ``likely`` one. Sets ``width``."""
        listed = ", ".join(f"{name} ({width} wide)" for name, width in widths.items())
        keys = []
        for key in self.options.keys:
            alike = [name for name in widths if fold_case and name.lower() == key.lower()]
            if key not in widths and len(alike) != 1:
                raise FormatError(
                    f"no {noun} {key!r} holds vectors; candidates: {listed or 'none'}"
                )
            keys.append(key if key in widths else alike[0])
        if not widths:
            raise FormatError(f"no {noun} holds vectors of numbers")
        if not keys and len(likely) != 1:
            raise FormatError(f"say with --key which {noun} to take: {listed}")
        keys = list(dict.fromkeys(keys or likely))
        if len({widths[key] for key in keys}) > 1:
            raise FormatError(f"one projection takes one width, but the keys differ: {listed}")
        self.width = widths[keys[0]]
        return keys

    def choose_among(self, lengths: Mapping[str, Sequence[int]], noun: str) -> list[str]:
        """The same for columns of lists, given their first lengths. Ragged ones are unlikely."""
        widths = {name: next(filter(None, seen)) for name, seen in lengths.items() if any(seen)}
        even = [name for name in widths if len(set(lengths[name])) == 1 and widths[name] > 1]
        return self.choose_keys(widths, even or list(widths), noun)


def plain_suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def rows_per_chunk(width: int, itemsize: int = 4) -> int:
    return max(1, CHUNK_BYTES // (max(width, 1) * max(itemsize, 4)))


def is_number(dtype: np.dtype) -> bool:
    return dtype.kind in "biu" or dtype.char in "efd" or dtype.name == "bfloat16"


def held_dtype(dtype: np.dtype, name: str, allowed: Sequence[str]) -> np.dtype:
    if dtype.name not in allowed:
        raise ValueError(f"{name} cannot hold {dtype.name}: pass --dtype {allowed[0]}")
    return dtype


def the_dtype(output: Output, name: str, allowed: Sequence[str]) -> np.dtype:
    """The element type of an output that holds a single array."""
    if len(output.dtypes) > 1:
        raise ValueError(f"{name} output holds one set of vectors: give one --key at a time")
    return held_dtype(next(iter(output.dtypes.values())), name, allowed)
