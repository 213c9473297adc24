"""What a back end must provide. A back end is a module; mypy holds each one to these."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Generic, Protocol

import numpy as np

from gpujl.arrays import Csr, DeviceView, Rows
from gpujl.arrays.dtypes import FLOAT32
from gpujl.maps import LinearMap
from gpujl.maps.codes import Queries

# A plan's ``run(x, out)`` fills ``out`` from ``x``. Both are 2-D, with any strides, and not empty.
Run = Callable[[Rows, Rows], object]
RunCsr = Callable[[Csr[Rows], Rows], object]
Entries = Callable[[LinearMap, np.ndarray, np.dtype], np.ndarray]  # Unscaled, of given columns.


@dataclass(frozen=True)
class Algebra(Generic[Rows]):
    """The steps of a product, where a back end computes. ``like`` says on which stream."""

    host_entries: Entries
    block: Callable[[Rows, LinearMap, slice, np.dtype], Rows]  # (like, m, columns, dtype)
    empty: Callable[[Rows, tuple[int, ...], np.dtype], Rows]  # (like, shape, dtype)
    table: Callable[[Hashable, Callable[[], np.ndarray]], Rows]
    copy: Callable[[Rows, Rows, float], None]  # (x, out, scale)
    matmul: Callable[[Rows, Rows, Rows, bool], None]  # (a, b, out, whether to add to out)
    has_rows: Callable[[Rows], bool]  # Whether ``matmul`` takes that layout.
    least_dtype: np.dtype = FLOAT32


class Backend(Protocol[Rows]):
    """A planner for each family of maps. ``given`` is the element type of the input."""

    def plan_signs(self, m: LinearMap, given: np.dtype) -> Run[Rows]: ...
    def plan_fwht(self, m: LinearMap, given: np.dtype) -> Run[Rows]: ...
    def plan_fjlt(self, m: LinearMap, given: np.dtype) -> Run[Rows]: ...
    def plan_sparse_jl(self, m: LinearMap, given: np.dtype) -> Run[Rows]: ...
    def plan_dense(self, m: LinearMap, given: np.dtype) -> Run[Rows]: ...
    def plan_rotation(self, m: LinearMap, given: np.dtype) -> Run[Rows]: ...
    def plan_sparse_jl_csr(self, m: LinearMap, given: np.dtype) -> RunCsr[Rows]: ...
    def plan_dense_csr(self, m: LinearMap, given: np.dtype) -> RunCsr[Rows]: ...
    def plan_fjlt_csr(self, m: LinearMap, given: np.dtype) -> RunCsr[Rows] | None:
        """None if the rows are best made dense."""

    def densify(self, x: Csr[Rows], dtype: np.dtype) -> Rows:
        """Dense rows of the float type ``dtype``. Repeated entries are added."""

    def plan_fused_encode(self, m: LinearMap, given: np.dtype) -> Run[Rows] | None:
        """Rows to codes in one kernel, if there is one for this map."""

    def plan_quantize(self, m: LinearMap) -> Callable[[Rows, Rows, Rows], object]:
        """``run(x, y, codes)``, where y is the projection of x, and both are plain float32."""

    def scores(self, queries: Queries, codes: Rows, out: Rows) -> None:
        """``out``, of float32 with contiguous rows, gets a row for each query."""

    def best(self, queries: Queries, codes: Rows, count: int) -> np.ndarray:
        """For each query, the ``codes.ranks`` of at least its ``count`` least scores."""

    @property
    def ALGEBRA(self) -> Algebra[Rows]: ...


class Library(Protocol):
    """A GPU library's memory, on the current device."""

    def current_device(self) -> int: ...
    def empty(self, shape: tuple[int, ...], dtype: np.dtype, stream: int = 0) -> DeviceView:
        """A result. Its ``owner`` is what the user gets."""

    def allocate(self, size: int, stream: int) -> DeviceView:
        """Scratch bytes, which may be dropped as soon as their work is on that stream."""

    def upload(self, host: np.ndarray) -> DeviceView:
        """A table, ready for any stream. Freeing it waits for the device."""

    def download(self, view: DeviceView) -> np.ndarray:
        """A contiguous view, once its stream's work is done."""

    def copy(self, x: DeviceView, out: DeviceView, scale: float = 1.0) -> None:
        """``out = scale * x``, on x's stream, for 2-D views of any strides and types."""


class GpuBackend(Backend[DeviceView], Library, Protocol):
    def check(self) -> None:
        """Raise whatever keeps kernels from running: no driver, no device, no compiler."""

    def device_name(self) -> str: ...
    def from_host(
        self,
        run: Callable[[DeviceView | Csr[DeviceView], DeviceView], object],
        x: np.ndarray | Csr[np.ndarray],
        out: np.ndarray,
    ) -> None:
        """Send host rows through ``run``, in chunks."""


class Unusable(RuntimeError):
    """A set-up that cannot work. The message has the cause and the cure."""


def no_kernel(m: LinearMap, given: np.dtype) -> None:
    """In the place of a planner that may decline."""
