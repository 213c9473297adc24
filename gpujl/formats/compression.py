"""gzip, bzip2, xz, zstd, and a zip that holds one file: told by content, and written by name."""

import errno
import sys
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path, PurePath
from typing import IO, Any

SUFFIXES = {
    ".gz": "gzip",
    ".bz2": "bzip2",
    ".xz": "xz",
    ".zst": "zstd",
    ".zstd": "zstd",
    ".zip": "zip",
}
_SIGNS = {
    b"\x1f\x8b\x08": "gzip",
    **{b"BZh%d%s" % (n, block): "bzip2" for n in range(10) for block in (b"1AY&SY", b"\x17rE8P")},
    b"\xfd7zXZ\0": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\x50\x2a\x4d\x18": "zstd",
    b"PK\x03\x04": "zip",
}
_NO_DATA = "readme", "license", "licence", "notice", "copying", "."


class Damaged(EOFError):
    pass


def _module(kind: str) -> Any:
    if kind == "zstd" and sys.version_info < (3, 14):
        return import_module("backports.zstd")
    return import_module({"bzip2": "bz2", "xz": "lzma", "zstd": "compression.zstd"}.get(kind, kind))


def data_members(path: Path) -> list[str]:
    with zipfile.ZipFile(path) as archive:
        names = [PurePath(info.filename) for info in archive.infolist() if not info.is_dir()]
    return [name.as_posix() for name in names if not name.name.lower().startswith(_NO_DATA)]


def of(path: Path) -> str | None:
    """A zip of several files, or of NumPy arrays, is a container and no mere compression."""
    with open(path, "rb") as file:
        head = file.read(10)
    kind = next((kind for sign, kind in _SIGNS.items() if head.startswith(sign)), None)
    if kind == "zip" and (len(names := data_members(path)) != 1 or names[0].endswith(".npy")):
        return None
    return kind


def plain_name(path: Path) -> PurePath:
    """The name of what is inside, as far as the file's own name tells."""
    return PurePath(path.stem if path.suffix.lower() in SUFFIXES else path.name)


def inner_name(path: Path) -> PurePath:
    return PurePath(data_members(path)[0]) if of(path) == "zip" else plain_name(path)


@contextmanager
def opened(path: Path) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """The content, and the file beneath it, whose position shows the progress."""
    kind = of(path)
    with open(path, "rb") as file, ExitStack() as stack:
        if kind is None:
            yield file, file
            return
        module = _module(kind if kind != "zip" else "zipfile")
        errors = [getattr(module, name, OSError) for name in ("LZMAError", "ZstdError")]
        try:
            if kind == "zip":
                stream = stack.enter_context(zipfile.ZipFile(file)).open(data_members(path)[0])
            else:
                stream = module.open(file)
            yield stack.enter_context(stream), file
        except (OSError, RuntimeError, *errors) as error:
            of_the_system = getattr(error, "errno", None) not in (None, errno.EINVAL)
            if of_the_system or (isinstance(error, RuntimeError) and kind != "zip"):
                raise
            raise Damaged(str(error)) from None


def named(target: Path) -> str | None:
    return SUFFIXES.get(target.suffix.lower())


@contextmanager
def writing(file: IO[bytes], target: Path, suffix: str) -> Iterator[Any]:
    """Each at a fast setting, and with no date. ``suffix`` is for a zip's member that has none."""
    kind = named(target)
    with ExitStack() as stack:
        if kind == "zip":
            name = plain_name(target)
            member = zipfile.ZipInfo(name.name + suffix * (not name.suffix))
            member.compress_type = zipfile.ZIP_DEFLATED
            archive = stack.enter_context(zipfile.ZipFile(file, "w"))
            file = stack.enter_context(archive.open(member, "w", force_zip64=True))
        elif kind == "gzip":
            file = stack.enter_context(_module(kind).GzipFile("", "wb", 1, file, mtime=0))
        elif kind:
            options = {"preset": 0} if kind == "xz" else {}
            file = stack.enter_context(_module(kind).open(file, "wb", **options))
        yield file
