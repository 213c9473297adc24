"""The CUDA sources: a variant's whole text, and the layout of a kernel's arguments."""

import re
import struct
from functools import cache
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import numpy as np

OPTIONS = ("--std=c++17",)
# A wheel carries the sources inside the package; a checkout has them beside it.
FOLDER = resources.files("gpujl") / "kernels"
if not FOLDER.is_dir():
    FOLDER = Path(__file__).parents[3] / "kernels"

# By kind and size: NumPy's type characters mean other sizes on other systems.
_C_TYPES = {
    ("b", 1): "bool",
    **{("i", 2**n): name for n, name in enumerate(["signed char", "short", "int", "i64"])},
    **{
        ("u", 2**n): name
        for n, name in enumerate(["unsigned char", "unsigned short", "u32", "u64"])
    },
    **{("f", 2**n): name for n, name in enumerate(["f16", "float", "double"], 1)},
}
_CODES = {"int": "i", "i64": "q", "u64": "Q", "float": "f", "Scale": "df0d"}


class Variant(NamedTuple):
    """The kernel in ``name.cu``, with the types and constants that it is given."""

    name: str
    given: tuple[tuple[str, str | int], ...]


def variant(name: str, **given: np.dtype | int) -> Variant:
    def c_value(value: np.dtype | int) -> str | int:
        if not isinstance(value, np.dtype):
            return int(value)
        return "bf16" if value.name == "bfloat16" else _C_TYPES[value.kind, value.itemsize]

    return Variant(name, tuple((key, c_value(value)) for key, value in given.items()))


@cache
def read(file: str) -> str:
    return (FOLDER / file).read_text("utf-8")


def source(kernel: Variant) -> str:
    """With its headers pasted in, so that CuPy's cache sees every change."""
    seen = set()

    def paste(text: str) -> str:
        return re.sub(r'#include "(.+)"', lambda include: header(include[1]), text)

    def header(file: str) -> str:
        if file in seen:
            return ""
        seen.add(file)
        return paste(read(file).replace("#pragma once", ""))

    definitions = "".join(
        f"using {name} = {value};\n"
        if isinstance(value, str)
        else f"[[maybe_unused]] constexpr int {name} = {value};\n"
        for name, value in kernel.given
    )
    return paste(read(f"{kernel.name}.cu").replace("// Given:", definitions + "// Given:"))


@cache
def _fields(text: str) -> tuple[dict[str, str], struct.Struct]:
    body = re.findall(r"struct Arguments \{(.*?)\};", text, re.S)[0]
    kinds = {name: kind for kind, name in re.findall(r"(\w+\*?) (\w+);", body)}
    codes = ("P" if kind.endswith("*") else _CODES[kind] for kind in kinds.values())
    return kinds, struct.Struct("".join(codes) + "x0q")


def packed(name: str, arguments: dict[str, float]) -> bytes:
    """The bytes of a kernel's ``Arguments``. The layout is read from its source."""
    kinds, layout = _fields(read(f"{name}.cu"))
    if wrong := kinds.keys() ^ arguments.keys():
        raise TypeError(f"missing or unknown arguments of {name}: {', '.join(sorted(wrong))}")
    return layout.pack(
        *(arguments[key] for key, kind in kinds.items() for _ in range(1 + (kind == "Scale")))
    )
