"""Embedding files. Each format is one module behind the protocol in ``base``."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gpujl.formats.base import Format, FormatError, Options
from gpujl.formats.npy import Npy

# In the order in which they are tried on a file's content: the surest signs first.
_ALL: list[type[Format]] = [
    Npy,
]
FORMATS = {format.name: format for format in _ALL}
_HEAD_BYTES = 2**20

_NOT_VECTORS = {
    b"version https://git-lfs": "it is a Git LFS pointer, not the data: run `git lfs pull`",
    b"\xba\x16\x4f\x2f": "it is a fastText model, not word2vec vectors: use its .vec file",
}


def by_suffix(path: Path) -> type[Format] | None:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    return next((format for format in _ALL if suffix in format.suffixes), None)


def _detect(path: Path, asked: str | None) -> type[Format]:
    if path.exists() and not path.is_file():
        raise FormatError("it is a folder, a pipe or a device, not a file")
    with open(path, "rb") as file:
        zipped = file.read(3) == b"\x1f\x8b\x08"
        file.seek(0)
        head = (gzip.GzipFile(fileobj=file) if zipped else file).read(_HEAD_BYTES)
    if not head:
        raise FormatError("it is empty")
    for sign, cause in _NOT_VECTORS.items():
        if head.startswith(sign):
            raise FormatError(cause)
    size = path.stat().st_size
    found = FORMATS[asked] if asked else by_suffix(path)
    found = found or next((format for format in _ALL if format.recognises(head, size)), None)
    if found is None:
        if head[0] == 0x80 and 2 <= head[1] <= 5:
            raise FormatError("it is a Python pickle, which is never loaded")
        raise FormatError(f"its format is not recognised; --format takes {', '.join(FORMATS)}")
    if zipped and not found.text:
        raise FormatError(f"it is gzipped {found.name}: unpack it first")
    return found


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before what is wrong with its content."""
    try:
        yield
    except FormatError as error:
        raise ValueError(f"{path}: {error}") from None
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"{path}: it is truncated or damaged ({error})") from None


def open_file(path: Path, options: Options) -> Format:
    with naming(path):
        source = _detect(path, options.format)(path, options)
        if options.in_dim not in (None, source.width):
            raise FormatError(
                f"its vectors have {source.width} columns, but the projection takes {options.in_dim}"
            )
        return source


def writer_for(source: Format, target: Path) -> type[Format]:
    """The format of ``target``: the one that its suffix names, or else that of ``source``."""
    writer = by_suffix(target) or type(source)
    if not isinstance(source, writer) and not writer.writes_any:
        raise ValueError(
            f"cannot write {source.name} input as {writer.name}: keep its format, or name the "
            "output .npy or .parquet"
        )
    if isinstance(source, writer) and (kind := source.cannot_hold_result()):
        raise ValueError(
            f"{source.path} holds {kind} vectors and the result is dense floats, which "
            f"{source.name} output would not hold: write .npy or .parquet"
        )
    if target.suffix.lower() == ".gz" and not writer.text:
        raise ValueError(f"{writer.name} output cannot be gzipped: drop the .gz")
    return writer
