"""Files that appear whole or not at all, and the versioned JSON that gpujl saves."""

import json
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

PathLike = str | os.PathLike[str]
FORMAT_VERSION = 1


@contextmanager
def whole_file(path: PathLike) -> Iterator[BinaryIO]:
    """A new file that takes the name ``path`` only if the block ends without an error.

    On Linux it has no name until then, so even a killed process leaves nothing behind.
    """
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {Path(path).parent}")
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {path}: it is a folder or a device, not a file")
    draft = target.with_name(f".gpujl-{secrets.token_hex(8)}.part")
    nameless = _open_nameless(target.parent)
    try:
        with open(draft, "x+b") if nameless is None else open(nameless, "w+b") as file:
            yield file
            file.flush()
            if nameless is not None:
                # A dir_fd selects linkat, which follows the link; absolute paths ignore its value.
                os.link(f"/proc/self/fd/{nameless}", draft, src_dir_fd=nameless)
        os.replace(draft, target)
    finally:
        with suppress(OSError):
            draft.unlink()


def _open_nameless(folder: Path) -> int | None:
    if hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
        with suppress(OSError):
            return os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666)
    return None


def encode(kind: str, fields: dict[str, Any]) -> bytes:
    document = {"format": f"gpujl.{kind}", "version": FORMAT_VERSION, **fields}
    return json.dumps(document, indent=2).encode() + b"\n"


def decode(kind: str, data: bytes, source: object) -> dict[str, Any]:
    """The fields that ``encode`` was given. ``source`` names the data in errors."""
    try:
        document = json.loads(data, object_pairs_hook=_unique_keys)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{source} is not a saved gpujl {kind}: {error}") from None
    if not isinstance(document, dict) or document.pop("format", None) != f"gpujl.{kind}":
        raise ValueError(f'{source} is not a saved gpujl {kind}: it lacks "format": "gpujl.{kind}"')
    version = document.pop("version", None)
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{source} has format version {version!r}, but this gpujl reads version "
            f"{FORMAT_VERSION}: if a newer gpujl saved it, upgrade"
        )
    return document


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        raise ValueError("a key is repeated")
    return fields
