"""How operators are applied. ``operators`` has the protocol and ``door`` the entry point."""

import importlib
from functools import cache
from typing import Any

# The module ``gpujl.backends.<name>``, and whether it computes on a GPU.
ON_GPU = {
    "reference": False,
    "cpu": False,
}


@cache
def _module(name: str) -> Any:
    return importlib.import_module(f"{__name__}.{name}")


def get(name: str) -> Any:
    """The back end of that name, or an error that says why it cannot be used."""
    if name not in ON_GPU:
        raise ValueError(f"backend must be one of {', '.join(ON_GPU)}, not {name!r}")
    return _module(name)


def best() -> str:
    return "cpu"
