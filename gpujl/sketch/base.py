"""What all sketches share."""

import copy
import threading
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from gpujl import _checks, _storage
from gpujl.sketch.keys import words

MAX_SIZE = 2**27
_KINDS: dict[str, type["Sketch"]] = {}
_adding = threading.Lock()


def _unmasked(keys: Any, deltas: Any) -> tuple[Any, Any]:
    """An update whose key or delta is masked is none."""
    if not (np.ma.is_masked(keys) or np.ma.is_masked(deltas)):
        return keys, deltas
    keys, deltas = (
        np.ma.asarray(keys, None if hasattr(keys, "dtype") else object),
        np.ma.asarray(deltas),
    )
    if deltas.ndim and deltas.shape != keys.shape:
        return keys, deltas  # Which is refused.
    kept = ~(np.ma.getmaskarray(keys) | np.ma.getmaskarray(deltas))
    return keys.data[kept], np.broadcast_to(deltas.data, keys.shape)[kept]


class Sketch(ABC):
    """``size`` random linear measurements of the vector of each key's total delta.

    Parameters
    ----------
    size : int
        The number of counters.
    seed : int

    Examples
    --------
    >>> a, b = TugOfWar(64).update("x", 5), TugOfWar(64).update("x", 2)
    >>> isinstance(a, Sketch), (a - b).norm()
    (True, 3.0)
    """

    def __init_subclass__(cls) -> None:
        _KINDS.setdefault(cls.__name__, cls)

    def __init__(self, size: int, seed: int, **more: Any) -> None:
        size = _checks.integer("size", size, 1, MAX_SIZE)
        self._arguments = {**more, "size": size, "seed": _checks.seed(seed)}
        self._counters = np.zeros(size)

    @property
    def size(self) -> int:
        return self._arguments["size"]

    @property
    def seed(self) -> int:
        return self._arguments["seed"]

    @property
    def counters(self) -> np.ndarray:
        """A copy of the measurements."""
        return self._counters.copy()

    @abstractmethod
    def _sums(self, keys: np.ndarray, deltas: np.ndarray) -> np.ndarray:
        """The counters of these updates alone."""

    @abstractmethod
    def norm(self) -> float:
        """The estimate of the p-norm of the totals."""

    @abstractmethod
    def moment(self) -> float:
        """The estimate of F_p, the sum of |total|^p: ``norm() ** p``."""

    def update(self, keys: Any, deltas: Any = 1) -> Self:
        """Add ``deltas`` to the totals of ``keys``: 64-bit integers or strings, one or an array.

        Parameters
        ----------
        keys : int, str, bytes, or an array of them
        deltas : float or array of the same shape, default=1
            Masked entries of either are left out.

        Returns
        -------
        Sketch
            This one.

        Examples
        --------
        >>> TugOfWar(64).update([7, 7], [5, -2]).norm()
        3.0
        """
        keys, deltas = _unmasked(keys, deltas)
        keys, deltas = words(keys), np.asarray(deltas)
        if deltas.dtype.kind not in "biuf":
            raise TypeError(f"deltas must be real numbers, not {deltas.dtype}")
        if deltas.ndim and deltas.shape != keys.shape:
            raise ValueError(f"keys has shape {keys.shape}, but deltas has shape {deltas.shape}")
        if not np.isfinite(deltas).all():
            raise ValueError("deltas holds NaN or inf, which would spoil every counter")
        if keys.size:
            self._add(
                self._sums(keys.ravel(), np.broadcast_to(deltas, keys.shape).astype(float).ravel())
            )
        return self

    def _add(self, sums: np.ndarray) -> Self:
        with _adding, np.errstate(over="ignore", invalid="ignore"):
            total = self._counters + sums
            if not np.isfinite(total).all():
                raise OverflowError("the counters would overflow float64; the sketch is unchanged")
            self._counters = total
        return self

    def _merged(self, other: Any, sign: int) -> Self:
        if not isinstance(other, Sketch):
            return NotImplemented
        if type(other) is not type(self) or other._arguments != self._arguments:
            raise ValueError(f"cannot merge unlike sketches: {self} and {other}")
        return copy.copy(self)._add(sign * other._counters)

    def __add__(self, other: Self) -> Self:
        """The sketch of both streams together."""
        return self._merged(other, 1)

    def __radd__(self, other: int) -> Self:
        """So that ``sum`` works."""
        return copy.copy(self) if other == 0 else NotImplemented

    def __sub__(self, other: Self) -> Self:
        """The sketch of the difference: its ``norm()`` is the distance between the streams."""
        return self._merged(other, -1)

    def __eq__(self, other: object) -> bool:
        return (
            type(other) is type(self)
            and other._arguments == self._arguments
            and np.array_equal(other._counters, self._counters)
        )

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value}" for name, value in self._arguments.items())
        return f"{type(self).__name__}({arguments})"

    def _fields(self) -> dict[str, Any]:
        return {"kind": type(self).__name__, **self._arguments, "counters": self._counters.tolist()}

    def __getstate__(self) -> dict[str, Any]:
        return {"arguments": self._arguments, "counters": self._counters}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._arguments, self._counters = state["arguments"], state["counters"]

    def save(self, path: _storage.PathLike) -> None:
        """Write the sketch as JSON, for ``gpujl.sketch.load``."""
        with _storage.whole_file(path) as file:
            file.write(_storage.encode("sketch", self._fields()))


def load(path: _storage.PathLike) -> Sketch:
    """Read a sketch written by ``save``.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Sketch

    Examples
    --------
    >>> TugOfWar(64).update("x", 3).save("sketch.json")
    >>> gpujl.sketch.load("sketch.json").norm()
    3.0
    """
    with open(path, "rb") as file:
        saved = _storage.decode("sketch", file.read(), path)
    try:
        if (name := saved.pop("kind", None)) not in _KINDS:
            raise ValueError(f"its kind is {name!r}")
        counters, sketch = np.array(saved.pop("counters", []), float), _KINDS[name](**saved)
        if sketch._arguments != saved or counters.shape != (sketch.size,):
            raise ValueError(f"its fields or its {counters.size} counters do not fit {sketch}")
        if not np.isfinite(counters).all():
            raise ValueError("a counter is not a finite number")
        return sketch._add(counters)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{path} is not a valid sketch: {error}") from None
