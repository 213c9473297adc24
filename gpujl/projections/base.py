"""What all projections share."""

from abc import ABC, abstractmethod
from collections import deque
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, ClassVar
from weakref import WeakValueDictionary

import numpy as np

from gpujl import _checks, _storage
from gpujl.backends import door
from gpujl.backends.arrays import CHUNK, spans
from gpujl.backends.operators import Operator
from gpujl.projections.calls import Map, adapter

METHODS: dict[str, type["Projection"]] = {}
MAX_OUT_DIM = 2**27  # Kernels hold offsets into 16 rows of output in 32 bits.

# Equal projections share one operator and its tables. The latest few outlive their projections,
# so that ``project`` and unpickled copies do not build them for every batch.
_operators: WeakValueDictionary[tuple[Any, ...], Operator] = WeakValueDictionary()
_latest: deque[Operator] = deque(maxlen=4)


@dataclass(frozen=True)
class Projection(ABC):
    """A random ``out_dim`` x ``in_dim`` matrix A with E|Ax|^2 = |x|^2, defined by its fields.

    Parameters
    ----------
    in_dim, out_dim
        The widths of the input and of the output.
    seed
        Any integer in [0, 2^64). One seed gives one matrix, on every back end, in every release.
    """

    method: ClassVar[str]
    _only_reduces: ClassVar[bool] = False
    _operator: ClassVar[Operator]  # Set on each instance; no part of its value.

    in_dim: int
    out_dim: int
    _: KW_ONLY
    seed: int = 0

    def __init_subclass__(cls) -> None:
        if "method" in vars(cls):
            METHODS[cls.method] = cls

    def __post_init__(self) -> None:
        in_dim, out_dim, seed = check(type(self), self.in_dim, self.out_dim, self.seed)
        vars(self).update(in_dim=in_dim, out_dim=out_dim, seed=seed)
        vars(self)["nnz"] = self._nnz()
        value = tuple(self._fields().values())
        if (operator := _operators.get(value)) is None:
            operator = _operators[value] = self._define()
            _latest.append(operator)
        vars(self)["_operator"] = operator

    def _nnz(self) -> int | None:
        """The checked or default ``nnz``, for the methods that have one."""
        return None

    @abstractmethod
    def _define(self) -> Operator:
        """The matrix, in the terms of the back ends."""

    def _fields(self) -> dict[str, Any]:
        return {"method": self.method} | {f.name: getattr(self, f.name) for f in fields(self)}

    def __call__(self, x: Any, *, out: Any = None, backend: str | None = None) -> Any:
        """Project the last axis: (..., in_dim) to (..., out_dim).

        The result is the same kind of array as ``x``, on the same device; sparse input gives a
        dense result. ``out`` receives it if given. ``backend`` forces a back end.
        """
        return self._apply(x, False, out, backend)

    def adjoint(self, y: Any, *, out: Any = None, backend: str | None = None) -> Any:
        """Apply the transpose: (..., out_dim) to (..., in_dim). It is not an inverse."""
        return self._apply(y, True, out, backend)

    def _apply(self, x: Any, adjoint: bool, out: Any, backend: str | None) -> Any:
        if (framework := adapter(x)) is not None:
            m = Map(self.method, self.in_dim, self.out_dim, self.seed, self._nnz(), adjoint)
            return framework._apply(m, x, out, backend)
        operator = self._operator.transposed if adjoint else self._operator
        return door.apply(operator, door.as_array(x), out, backend)

    def matrix(self) -> np.ndarray:
        """The float64 matrix of shape (out_dim, in_dim): ``p(x)`` is ``x @ p.matrix().T``."""
        _checks.fits("the matrix", (self.out_dim, self.in_dim), 8)
        matrix = np.empty((self.out_dim, self.in_dim))
        for rows in spans(self.out_dim, CHUNK // self.out_dim):
            self.adjoint(np.eye(rows.stop - rows.start, self.out_dim, rows.start), out=matrix[rows])
        return matrix

    def save(self, path: _storage.PathLike) -> None:
        """Write the projection as a few lines of JSON, for ``gpujl.load``."""
        with _storage.whole_file(path) as file:
            file.write(to_bytes(self))

    def __getstate__(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()


def check(kind: type[Projection], in_dim: int, out_dim: int, seed: int) -> tuple[int, int, int]:
    in_dim = _checks.integer("in_dim", in_dim, 1)
    out_dim = _checks.integer("out_dim", out_dim, 1, MAX_OUT_DIM)
    if kind._only_reduces and out_dim > in_dim:
        raise ValueError(
            f"out_dim is {out_dim}, but {kind.method} cannot give more dimensions "
            f"than in_dim, {in_dim}"
        )
    return in_dim, out_dim, _checks.seed(seed)


def method_named(method: object) -> type[Projection]:
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(sorted(METHODS))}, not {method!r}")
    return METHODS[method]


def create(
    method: str, in_dim: int, out_dim: int, seed: int = 0, nnz: int | None = None
) -> Projection:
    kind = method_named(method)
    if nnz is not None and "nnz" not in {f.name for f in fields(kind)}:
        raise ValueError(f"the method {method} has no nnz")
    return kind(in_dim, out_dim, seed=seed, **({} if nnz is None else {"nnz": nnz}))


def to_bytes(projection: Projection) -> bytes:
    return _storage.encode("projection", projection._fields())


def from_bytes(data: bytes, source: object) -> Projection:
    saved = _storage.decode("projection", data, source)
    try:
        expected = {"method", *(f.name for f in fields(method_named(saved.get("method"))))}
        if wrong := expected ^ {name for name in saved if saved[name] is not None}:
            raise ValueError(f"missing or unknown fields: {', '.join(sorted(wrong))}")
        return create(**saved)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{source} is not a valid projection: {error}") from None


def load(path: _storage.PathLike) -> Projection:
    """Read a projection written by ``save`` or by the ``gpujl project`` command."""
    with open(path, "rb") as file:
        return from_bytes(file.read(2**20), path)
