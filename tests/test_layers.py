"""Imports point one way, as docs/architecture.md shows."""

import ast
from pathlib import Path

import gpujl

PACKAGE = Path(gpujl.__file__).parent
LAYERS = [
    {"_random", "_checks", "_storage", "_threads"},
    {"backends"},
    {"projections"},
    {"formats", "quality", "sketch"},
    {"__init__"},
    {"jobs"},
    {"cli", "torch", "sklearn", "dask"},
    {"__main__"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def imported(path):
    """The top-level parts of gpujl that a file imports, inside functions too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "a relative import"
            for alias in node.names:
                root, *parts = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                if root == "gpujl":
                    yield parts[0] if parts and parts[0] in LEVEL else "__init__"


def test_imports_point_down():
    upward = {
        (path.relative_to(PACKAGE).as_posix(), name)
        for path in PACKAGE.rglob("*.py")
        for name in imported(path)
        if LEVEL[name] > LEVEL[path.relative_to(PACKAGE).parts[0].removesuffix(".py")]
    }
    assert upward == {("projections/calls.py", "torch"), ("projections/calls.py", "dask")}
