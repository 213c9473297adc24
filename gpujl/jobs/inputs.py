"""What a command may be given to read: a file, a folder of shards, or a pipe."""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpujl import formats
from gpujl.formats.base import Chunk, Format, Options

PIPE = Path("-")
# What the datasets library saves beside its shards.
DATASET_FILES = "state.json", "dataset_info.json", "dataset_dict.json"


def is_dataset(folder: Path) -> bool:
    def has(name: str) -> bool:
        return (folder / name).is_file()

    return has("dataset_dict.json") or (has("state.json") and has("dataset_info.json"))


def _is_shard(path: Path, folder: Path) -> bool:
    hidden = any(part.startswith((".", "_")) for part in path.relative_to(folder).parts)
    beside = path.name in DATASET_FILES or path.name.startswith("cache-")
    ours = path.name.endswith((".gpujl.json", ".gpujl.ids"))
    return path.is_file() and not (hidden or ours or (beside and is_dataset(path.parent)))


class Folder(Format):
    """Its shards in the order of their names, as one file. A chunk's ``rest`` is its shard too."""

    name = "a folder"
    suffixes = ()

    def __init__(self, path: Path, options: Options, pattern: str = "*") -> None:
        self.shards: list[Path] = []
        self.others: list[Path] = []  # Files that hold no vectors.
        outlines, rows = [], []
        for file in sorted(file for file in path.rglob(pattern) if _is_shard(file, path)):
            try:
                source = formats.open_file(file, options)
            except formats.Unrecognised:
                self.others.append(file)
                continue
            self.shards.append(file)
            outlines.append(source.outline())
            rows.append(source.rows)
        if not self.shards:
            raise ValueError(f"{path} holds no file of vectors that matches {pattern}")
        if bases := [outline.base for outline in outlines if outline.base is not None]:
            width = max(outline.width + (outline.base or 0) for outline in outlines) - min(bases)
            options = replace(options, index_base=min(bases), in_dim=options.in_dim or width)
        self.first = first = formats.open_file(self.shards[0], options)
        for file, outline in zip(self.shards, outlines, strict=True):
            if outline.base is None and outline.width != first.width:
                raise ValueError(
                    f"{file} has {outline.width} columns, but {first.path} has {first.width}"
                )
        self.path, self.options, self.suffix, self.position = path, options, "", 0
        self.width, self.dtypes, self.sparse = first.width, first.dtypes, first.sparse
        self.fields, self.notes = first.fields, {}
        self.rows = None if None in rows else sum(filter(None, rows))
        notes = []
        if self.others:
            notes.append(f"left out, as no vectors: {', '.join(p.name for p in self.others[:5])}")
        if options.index_base == 0:
            notes.append("svmlight indices start at 0: pass --index-base 0 for related files")
        self.notes |= {"note": "; ".join(notes)} if notes else {}

    @classmethod
    def recognises(cls, head: bytes, size: int) -> bool:
        return False

    def described(self) -> str:
        return (
            f"{self.first.described()}, in {len(self.shards):,} file{'s' * (len(self.shards) > 1)}"
        )

    def size(self) -> int:
        return sum(shard.stat().st_size for shard in self.shards)

    def chunks(self) -> Iterator[Chunk]:
        done = 0
        for path in self.shards:
            source = formats.open_file(path, self.options)
            with formats.naming(path):
                for chunk in source.chunks():
                    self.position = done + source.position
                    yield Chunk(
                        self._renamed(source, chunk.vectors),
                        (source, chunk),
                        self._renamed(source, chunk.nulls),
                    )
            done += source.size()
            self.notes |= {
                name: f"{path.name}: {note}" for name, note in source.notes.items()
            } | self.notes

    def _renamed(self, source: Format, by_key: dict[str, Any]) -> dict[str, Any]:
        names = dict(zip(source.dtypes, self.dtypes, strict=True))
        return {names.get(key, key): item for key, item in by_key.items()}

    def columns(self, chunk: Chunk) -> dict[str, Any]:
        source, own = chunk.rest
        return self._renamed(source, source.columns(own))

    def cannot_hold_result(self) -> str:
        return "several files of"


@contextmanager
def on_disk(path: Path) -> Iterator[Path]:
    """Formats are read more than once, so what comes down a pipe waits in a temporary file."""
    if path != PIPE and not path.is_fifo():
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "input" + "".join(path.suffixes))
        with (
            nullcontext(sys.stdin.buffer) if path == PIPE else open(path, "rb") as pipe,
            open(copy, "wb") as file,
        ):
            shutil.copyfileobj(pipe, file)
        try:
            yield copy
        except ValueError as error:
            name = "standard input" if path == PIPE else str(path)
            raise ValueError(str(error).replace(str(copy), name)) from None


@contextmanager
def opened(path: Path, options: Options, pattern: str | None = None) -> Iterator[Format]:
    with on_disk(path) as there:
        yield (
            Folder(there, options, pattern or "*")
            if there.is_dir()
            else formats.open_file(there, options)
        )
