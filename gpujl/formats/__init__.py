"""Embedding files. Each format is one module behind the protocol in ``base``."""

import gzip
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gpujl.formats import (
    arrow_ipc,
    csv,
    fvecs_fbin,
    hdf5,
    jsonl,
    npy,
    npz,
    parquet,
    safetensors,
    svmlight,
    text,
    word2vec_binary,
    word2vec_text,
)
from gpujl.formats.base import Format, FormatError, Options, plain_suffix

# In the order in which they are tried on a file's content: the surest signs first.
_ALL: list[type[Format]] = [
    npy.Npy,
    npz.Npz,
    parquet.Parquet,
    arrow_ipc.ArrowIpc,
    hdf5.Hdf5,
    fvecs_fbin.Fbin,
    fvecs_fbin.U8bin,
    fvecs_fbin.I8bin,
    fvecs_fbin.Fvecs,
    fvecs_fbin.Bvecs,
    safetensors.Safetensors,
    word2vec_text.Word2Vec,
    word2vec_binary.Word2VecBinary,
    svmlight.Svmlight,
    word2vec_text.Glove,
    jsonl.JsonLines,
    csv.Csv,
]
FORMATS = {format.name: format for format in _ALL}
_HEAD_BYTES = 2**20

_NOT_VECTORS = {
    b"version https://git-lfs": "it is a Git LFS pointer, not the data: run `git lfs pull`",
    b"\xba\x16\x4f\x2f": "it is a fastText model, not word2vec vectors: use its .vec file",
}


class Unrecognised(ValueError):
    """Neither a file's name nor its content suggests vectors."""


def by_suffix(path: Path) -> list[type[Format]]:
    return [format for format in _ALL if plain_suffix(path) in format.suffixes]


def _detect(path: Path, asked: str | None) -> type[Format]:
    if path.exists() and not path.is_file():
        raise FormatError("it is a folder, a pipe or a device, not a file")
    with text.open_bytes(path) as file:
        head, zipped = file.read(_HEAD_BYTES), isinstance(file, gzip.GzipFile)
    if not head:
        raise FormatError("it is empty")
    for sign, cause in _NOT_VECTORS.items():
        if head.startswith(sign):
            raise FormatError(cause)
    if plain_suffix(path) in (".ivecs", ".ibin") and not asked:
        raise FormatError("by its name it holds the ids of neighbours, not vectors")
    named, size = [FORMATS[asked]] if asked else by_suffix(path), path.stat().st_size
    if len(named) != 1:  # The name does not tell.
        named = [format for format in _ALL if format.recognises(head, size)]
    if not named:
        if head[:2] in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"):
            raise FormatError("it is a Python pickle, which is never loaded")
        raise Unrecognised(
            f"{path}: its format is not recognised; --format takes {', '.join(FORMATS)}"
        )
    if zipped and not named[0].gzips:
        raise FormatError(f"it is gzipped {named[0].name}: unpack it first")
    return named[0]


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before what is wrong with its content."""
    try:
        yield
    except FormatError as error:
        raise ValueError(f"{path}: {error}") from None
    except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile) as error:
        raise ValueError(f"{path}: it is truncated or damaged ({error})") from None


def open_file(path: Path, options: Options) -> Format:
    with naming(path):
        source = _detect(path, options.format)(path, options)
    if options.in_dim not in (None, source.width):
        refuse_width(
            source,
            f"its vectors have {source.width} columns, but the projection takes {options.in_dim}",
        )
    return source


def refuse_width(source: Format, message: str) -> None:
    """A wrong width may only be the symptom of damaged rows, so those are reported first."""
    with naming(source.path):
        next(source.chunks(), None)
        raise FormatError(message)


def writer_for(source: Format, target: Path) -> type[Format]:
    """The format of ``target``: the one that its suffix names, or else that of ``source``."""
    named = by_suffix(target)
    kept = not named or type(source) in named or plain_suffix(target) == plain_suffix(source.path)
    writer = type(source) if kept else named[0]
    if not kept and not writer.writes_any:
        raise ValueError(
            f"cannot write {source.name} input as {target.name}: keep its format, or name the "
            "output .npy or .parquet"
        )
    if kept and (kind := source.cannot_hold_result()):
        raise ValueError(
            f"{source.path} holds {kind} vectors, so its format cannot hold the result, which is "
            "dense floats: write .npy or .parquet"
        )
    if target.suffix.lower() == ".gz" and not writer.gzips:
        raise ValueError(f"{writer.name} output cannot be gzipped: drop the .gz")
    return writer
