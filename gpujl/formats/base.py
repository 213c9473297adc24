"""The protocol that every file format follows: open, read in chunks, write in chunks."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence, Sized
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, BinaryIO, ClassVar, NamedTuple, TypeVar

import numpy as np

from gpujl.formats import candidates, compression, text
from gpujl.formats.candidates import Candidate, Spread, Spreads
from gpujl.formats.errors import FormatError

T = TypeVar("T", bound=Sized)
CHUNK_BYTES = 2**25
MAX_WIDTH = 2**31 - 1  # Of a dense vector in a binary file.


@dataclass(frozen=True)
class Options:
    """What the user may say about an input file."""

    format: str | None = None
    keys: tuple[str, ...] = ()
    in_dim: int | None = None
    encoding: str | None = None
    text_dtype: str = "float32"
    index_base: int | None = None
    delimiter: str | None = None
    orient: str | None = None
    escape_formulas: bool = False  # In a CSV output.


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
    streams: ClassVar[bool] = False  # Read and written in order, so it may be compressed or piped.
    writes_any: ClassVar[bool] = False  # Whether ``write`` takes a source of any format.
    bare: ClassVar[bool] = False  # Whether it holds vectors and nothing else.

    width: int
    dtypes: dict[str, np.dtype]  # The keys that are projected, and their element types.
    rows: int | None = None  # Over all keys, where known in advance.
    sparse = False
    _nameless = False

    def __init__(self, path: Path, options: Options) -> None:
        self.path, self.options = path, options
        self.suffix = compression.inner_name(path).suffix.lower()
        self.spreads: dict[str, Spread] = {}  # The keys that have a column for each dimension.
        self.fields: list[str] = []  # All else that a row has.
        self.notes: dict[str, str] = {}  # For the summary. Reading and writing may add to them.
        self.position = 0  # In the file on disk, of the latest read in order.

    @contextmanager
    def content(self) -> Iterator[IO[bytes]]:
        """The bytes, unpacked. ``position`` follows what ``tracked`` gives of them."""
        with compression.opened(self.path) as (stream, self._file):
            yield stream

    def tracked(self, items: Iterator[T]) -> Iterator[T]:
        file, size = self._file, 0
        for item in items:
            if (size := size + len(item)) > 2**20:
                self.position, size = file.tell(), 0
            yield item

    def lines(self) -> Iterator[str]:
        with self.content() as stream:
            yield from self.tracked(text.lines(stream, self.options.encoding))

    def pieces(self) -> Iterator[str]:
        """The text, cut anywhere."""
        with self.content() as stream:
            yield from self.tracked(text.pieces(stream, self.options.encoding))

    def filled_lines(self) -> Iterator[tuple[int, str]]:
        """The lines that are not blank, numbered from 1, without trailing blanks."""
        for number, line in enumerate(self.lines(), 1):
            if line := line.rstrip(" \t\r\n\x1a"):
                yield number, line

    def size(self) -> int:
        """Where ``position`` ends."""
        return self.path.stat().st_size

    def described(self) -> str:
        """What is read as the vectors."""
        keys = [
            f"the columns {self.spreads[key].ends}" if key in self.spreads else f"the key {key}"
            for key in self.dtypes
        ]
        taken = "every value" if self._nameless else " and ".join(keys)
        return f"{self.name}, {taken}, width {self.width:,}"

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
        self.dtypes, self._nameless = {"vector": dtype}, True

    def choose_keys(self, widths: Mapping[str, int], likely: Sequence[str], noun: str) -> list[str]:
        """The keys asked for among ``widths``, or the only ``likely`` one. Sets ``width``."""
        listed = ", ".join(f"{name} ({width} wide)" for name, width in list(widths.items())[:20])
        keys = []
        for key in self.options.keys:
            alike = [name for name in widths if f".{_steps(name)}".endswith(f".{_steps(key)}")]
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

    def choose_in_table(
        self,
        names: Sequence[str],
        lists: Mapping[str, Candidate],
        spreads: Spreads,
        noun: str = "column",
    ) -> tuple[list[str], dict[str, Spread]]:
        """The same among lists and runs of the columns ``names``. Also returns the chosen runs."""
        runs = spreads.found | candidates.ranges(names, self.options.keys)
        if spreads.doubt and not self.options.keys:
            flags = " or ".join(f"--key {key}" for key in [*runs, *lists])
            raise FormatError(f"{spreads.doubt}: give the vectors' columns as {flags}")
        found = {key: Candidate([len(runs[key].columns)], False) for key in spreads.likely} | dict(
            lists
        )
        widths = {key: seen.width for key, seen in lists.items() if seen.width}
        widths |= {key: len(run.columns) for key, run in runs.items()}
        likely = candidates.likely(found, self.options.in_dim)
        if empty := [key for key in likely if key not in widths and not self.options.keys]:
            others = f". To take another, pass --key: {', '.join(widths)}" * bool(widths)
            raise FormatError(
                f"no row has a vector in {empty[0]}: it is null, or text such as base64{others}"
            )
        if not widths:
            raise FormatError(f"no row has a vector: no {noun} holds a list of numbers")
        keys = self.choose_keys(widths, likely, noun)
        runs = {key: runs[key] for key in keys if key in runs}
        if len({i for run in runs.values() for i in run.columns}) < self.width * len(runs):
            raise FormatError("two --key ranges overlap")
        for run in runs.values():
            run.ends = f"{names[run.columns[0]]} to {names[run.columns[-1]]}"
        return keys, runs


def _steps(key: str) -> str:
    """A key may be given in another case, without the steps through lists, or by its last steps."""
    return re.sub(r"\.?\*|\[\d*\]", "", key.lower()).strip(".")


def plain_suffix(path: Path) -> str:
    return compression.plain_name(path).suffix.lower()


def rows_per_chunk(width: int, itemsize: int = 4) -> int:
    return max(1, CHUNK_BYTES // (max(width, 1) * max(itemsize, 4)))


def held_dtype(dtype: np.dtype, name: str, allowed: Sequence[str]) -> np.dtype:
    if dtype.name not in allowed:
        cure = "write .npy or .parquet" if dtype == np.uint8 else f"pass --dtype {allowed[0]}"
        raise ValueError(f"{name} cannot hold {dtype.name}: {cure}")
    return dtype


def the_dtype(output: Output, name: str, allowed: Sequence[str]) -> np.dtype:
    """The element type of an output that holds a single array."""
    if len(output.dtypes) > 1:
        raise ValueError(f"{name} output holds one set of vectors: give one --key at a time")
    return held_dtype(next(iter(output.dtypes.values())), name, allowed)
