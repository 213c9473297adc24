"""Embedding files. Each format is one module behind the protocol in ``base``."""

import errno
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gpujl.formats import (
    arrow_ipc,
    compression,
    csv,
    foreign,
    fvecs_fbin,
    hdf5,
    json_document,
    jsonl,
    matrix_market,
    npy,
    npz,
    parquet,
    printed,
    safetensors,
    svmlight,
    text,
    word2vec_binary,
    word2vec_text,
)
from gpujl.formats.base import Chunk, Format, FormatError, Options, plain_suffix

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
    matrix_market.MatrixMarket,
    printed.Printed,
    word2vec_text.Word2Vec,
    word2vec_binary.Word2VecBinary,
    jsonl.JsonLines,
    json_document.JsonDocument,
    svmlight.Svmlight,
    word2vec_text.Glove,
    csv.Csv,
]
FORMATS = {format.name: format for format in _ALL}
_BYTES = fvecs_fbin.U8bin, fvecs_fbin.Bvecs
_FLOATS_ONLY = fvecs_fbin.Fbin, fvecs_fbin.Fvecs, fvecs_fbin.I8bin, word2vec_binary.Word2VecBinary
_IDS = (
    re.compile(r"(.*[_ .]|doc|q|p|u)?ids?_?", re.I),
    re.compile(r"key_?|token|word|name|index", re.I),
)
_HEAD_BYTES = 2**20


class Unrecognised(ValueError):
    """Neither a file's name nor its content suggests vectors."""


def by_suffix(suffix: str) -> list[type[Format]]:
    return [format for format in _ALL if suffix in format.suffixes]


def _detect(path: Path, asked: str | None) -> type[Format]:
    if path.exists() and not path.is_file():
        raise FormatError("it is a folder, a pipe or a device, not a file")
    with compression.opened(path) as (content, _):
        head, suffix = content.read(_HEAD_BYTES), compression.inner_name(path).suffix.lower()
        if suffix == ".json" and len(head) == _HEAD_BYTES and b"\n" not in head:
            head += content.readline(text.MAX_LINE) + content.read(100)  # Is there a second line?
    if not head:
        raise FormatError("it is empty")
    if name := foreign.by_content(head):
        raise FormatError(f"it is {name}")
    if suffix in (".ivecs", ".ibin") and not asked:
        raise FormatError("by its name it holds the ids of neighbours, not vectors")
    named, size = [FORMATS[asked]] if asked else by_suffix(suffix), path.stat().st_size
    if named == [csv.Csv] and not asked and printed.Printed.recognises(head, size):
        named = [printed.Printed]
    if len(named) != 1:  # The name does not tell.
        named = [format for format in _ALL if format.recognises(head, size)]
    opening = [line.strip() for line in text.head_lines(head)[:1]]
    is_document = named == [jsonl.JsonLines] and opening in (["["], ["{"])
    if not asked and (is_document or (suffix == ".json" and named[:1] in ([], [csv.Csv]))):
        named = [json_document.JsonDocument]
    if not named:
        if name := foreign.if_unrecognised(head):
            raise FormatError(f"it is {name}")
        raise Unrecognised(
            f"{path}: its format is not recognised; --format takes {', '.join(FORMATS)}"
        )
    if (packing := compression.of(path)) and not named[0].streams:
        raise FormatError(f"it is {named[0].name} in {packing}: unpack it first")
    return named[0]


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before what is wrong with its content."""
    try:
        yield
    except FormatError as error:
        raise ValueError(f"{path}: {error}") from None
    except (
        EOFError,
        OSError,
        NotImplementedError,
        UnicodeDecodeError,
        zlib.error,
        zipfile.BadZipFile,
    ) as error:
        if isinstance(error, OSError) and error.errno != errno.EINVAL:  # That is a seek astray.
            raise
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


def writer_for(source: Format, target: Path, codes: bool = False) -> type[Format]:
    """The format of ``target``: the one that its suffix names, or else that of ``source``."""
    named = by_suffix(suffix := plain_suffix(target))
    if not named and foreign.names_a_format(suffix):
        raise ValueError(
            f"gpujl cannot write {suffix} files: keep the input's format, or name the output "
            ".npy or .parquet"
        )
    kept = not named or type(source) in named or suffix == source.suffix
    writer = type(source) if kept else named[0]
    if (codes and writer in _FLOATS_ONLY) or not (
        kept or writer.writes_any or (codes and writer in _BYTES)
    ):
        raise ValueError(
            f"cannot write {'codes' if codes else source.name + ' input'} as {target.name}: "
            f"{'keep its format, or ' * (not codes)}name the output .npy or .parquet"
        )
    if kept and (kind := source.cannot_hold_result()) and not (codes and writer in _BYTES):
        raise ValueError(
            f"{source.path} holds {kind} vectors, so its format cannot hold the result: "
            "write .npy or .parquet"
        )
    if suffix == ".sql" and not getattr(source, "copied", None):
        raise ValueError(f"only a PostgreSQL dump is written as {target.name}")
    if ((packing := compression.named(target)) or str(target) == "-") and not writer.streams:
        cure = f"drop the {target.suffix}" if packing else "name a file"
        raise ValueError(
            f"{writer.name} output cannot be {'compressed' if packing else 'piped'}: {cure}"
        )
    return writer


def ids(source: Format, chunk: Chunk, name: str | None = None) -> list[Any] | None:
    """Of a chunk's rows: the field that is asked for, or is named as ids are, or else the first."""
    fields = {key: values for key, values in source.columns(chunk).items() if values is not None}
    if name is not None and name not in fields:
        raise ValueError(
            f"{source.path} has no field {name!r}; it has: {', '.join(fields) or 'none'}"
        )
    if not fields:
        return None
    values = fields[
        name or next((key for p in _IDS for key in fields if p.fullmatch(key)), next(iter(fields)))
    ]
    values = (
        values.to_pylist()
        if hasattr(values, "to_pylist")
        else values.tolist()
        if hasattr(values, "tolist")
        else values
    )
    return [v.decode("utf-8", "surrogateescape") if isinstance(v, bytes) else v for v in values]
