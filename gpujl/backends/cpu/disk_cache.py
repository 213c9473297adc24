"""Compiled kernels on disk.

Numba's own cache numbers a function's files through an index that it does not lock, so processes
that compile at once can leave it pointing at each other's code. Here a file's name says all about
its content, and a file appears whole or not at all.
"""

import hashlib
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib import resources
from pathlib import Path

from gpujl import _storage


@cache
def _sources() -> bytes:
    """Kernels draw on their neighbours, so a change to any of them outdates all."""
    package = resources.files("gpujl")
    digest = hashlib.sha256()
    try:
        files = [*(package / "backends" / "cpu").iterdir(), package / "_random.py"]
        for file in sorted(files, key=lambda file: file.name):
            if file.name.endswith((".py", ".pyc")):
                digest.update(file.read_bytes())
    except OSError:  # A frozen program has no sources, and changes only as a whole.
        program = os.stat(sys.executable)
        digest.update(repr((sys.executable, program.st_size, program.st_mtime_ns)).encode())
    return digest.digest()


def _paths(name: str, key: object) -> Iterator[Path]:
    file = f"{name}-{hashlib.sha256(_sources() + repr(key).encode()).hexdigest()[:24]}.nbc"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "gpujl", file)
        return
    if os.path.isfile(__file__):
        yield Path(__file__).parent / "__pycache__" / file
    variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    folder = os.path.expanduser(os.environ.get(variable) or "~/.cache")
    if os.path.isabs(folder):
        yield Path(folder, "gpujl", file)


def load(name: str, key: object) -> bytes | None:
    for path in _paths(name, key):
        with suppress(OSError):
            content = path.read_bytes()
            if hashlib.sha256(content[32:]).digest() == content[:32]:
                return content[32:]
    return None


def save(name: str, key: object, content: bytes) -> None:
    """In the first folder that takes it. With none, the next process compiles again."""
    for path in _paths(name, key):
        with suppress(OSError, ValueError):
            path.parent.mkdir(parents=True, exist_ok=True)
            with _storage.whole_file(path) as file:
                file.write(hashlib.sha256(content).digest() + content)
            return
