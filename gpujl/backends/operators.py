"""What a back end is asked to apply: linear maps, reduced to keys and small tables.

A back end is a module with one function ``f(op, x, out)`` for each ``Operator.kernel``. It reads
``x`` of shape (rows, op.takes) and fills ``out`` of shape (rows, op.gives), and neither is empty.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, Self, TypeVar

import numpy as np

T = TypeVar("T")
Distribution = Literal["gaussian", "rademacher", "achlioptas"]


@dataclass(eq=False, kw_only=True)
class Operator:
    kind: ClassVar[str]
    in_place: ClassVar[bool] = False  # Whether ``out`` may be ``x``.
    takes_csr: ClassVar[bool] = False  # Whether back ends have a function ``<kind>_csr``.

    in_dim: int
    out_dim: int
    scale: float = 1.0
    adjoint: bool = False
    tables: dict[Hashable, Any] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        self.takes = self.out_dim if self.adjoint else self.in_dim
        self.gives = self.in_dim if self.adjoint else self.out_dim
        self.kernel = self.kind + "_adjoint" * self.adjoint

    def bound_name(self, dtype: np.dtype) -> Hashable:
        """Of the table, if any, in which the CPU keeps its kernel as ``f(x, out, 0)``."""
        return self.kernel, dtype

    @cached_property
    def transposed(self) -> Self:
        return replace(self, adjoint=not self.adjoint)

    def table(self, name: Hashable, build: Callable[..., T], *args: Any) -> T:
        """``build(*args)``, which a back end derives from this operator, kept as long as that."""
        if (table := self.tables.get(name)) is None:
            return self.tables.setdefault(name, build(*args))
        return table


@dataclass(eq=False, kw_only=True)
class Signs(Operator):
    """``D``: the diagonal of random signs."""

    kind = "signs"
    in_place = True
    key: np.uint64


@dataclass(eq=False, kw_only=True)
class Hadamard(Operator):
    """``scale * H D``, where H has entries +-1, and D is left out if there is no key."""

    kind = "hadamard"
    in_place = True
    key: np.uint64 | None


@dataclass(eq=False, kw_only=True)
class Sampled(Operator):
    """``y[i] = scale * sum over s of weights[s, i] * (H D x)[columns[s, i]]``."""

    kind = "sampled"
    key: np.uint64
    columns: np.ndarray  # int64, (nnz, out_dim), all distinct
    weights: np.ndarray  # int8, +-1, the same shape

    @property
    def bits(self) -> int:
        """H has ``2**bits`` points."""
        return (self.in_dim - 1).bit_length()


@dataclass(eq=False, kw_only=True)
class Hashed(Operator):
    """Each column has one ``+-scale`` in each of ``nnz`` blocks of rows, placed by a hash."""

    kind = "hashed"
    takes_csr = True
    blocks: np.ndarray  # uint64, (nnz, 3): the key, first row and size of each block

    @property
    def nnz(self) -> int:
        return len(self.blocks)


@dataclass(eq=False, kw_only=True)
class Dense(Operator):
    """``scale * G`` with independent entries, or with G's rows made orthonormal first."""

    kind = "dense"
    takes_csr = True
    key: np.uint64
    distribution: Distribution
    orthonormal: bool = False
