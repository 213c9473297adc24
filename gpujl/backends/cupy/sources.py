"""The CUDA sources, and the names of their template instances."""

import re
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

OPTIONS = ("--std=c++17",)
_PACKAGE = Path(__file__).parents[2]
# A wheel carries the sources inside the package; a checkout has them beside it.
FOLDER = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"
_C_TYPES = {
    "e": "f16",
    "E": "bf16",
    "f": "float",
    "d": "double",
    "i": "int",
    "l": "i64",
    "q": "i64",
}


class Variant(NamedTuple):
    """The kernel ``name`` in ``name.cu``, with its template arguments."""

    name: str
    arguments: tuple[np.dtype | int, ...]

    @property
    def expression(self) -> str:
        words = (
            _C_TYPES[a.char] if isinstance(a, np.dtype) else str(a).lower() for a in self.arguments
        )
        return f"{self.name}<{', '.join(words)}>"


@cache
def source(name: str) -> str:
    """A kernel's file with its headers pasted in, so that CuPy's cache sees every change."""
    seen = set()

    def paste(file: str) -> str:
        if file in seen:
            return ""
        seen.add(file)
        text = (FOLDER / file).read_text("utf-8").replace("#pragma once", "")
        return re.sub(r'#include "(.+)"', lambda include: paste(include[1]), text)

    return paste(f"{name}.cu")
