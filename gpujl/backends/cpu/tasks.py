"""Cutting a batch into tasks for threads, and giving each task arrays that a kernel can take."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpujl._threads import run_tasks
from gpujl.arrays.dtypes import sum_dtype
from gpujl.arrays.layout import spans
from gpujl.backends.cpu.jit import Bound, Kernel
from gpujl.backends.cpu.rows import row, row_step
from gpujl.backends.cpu.simd import at, lanes, transpose
from gpujl.backends.protocol import Run
from gpujl.maps import LinearMap

TASK = 2**21  # Elements in a task: far more work than waking a thread, far less than a batch.
_SMALL_TASK = 2**18  # Twice this, over the weight, must not exceed any segment.
_COPIED = 2**17  # Elements copied at a time, so that the copy stays in cache.
ROW_GROUP = 16  # A multiple of every vector's length.

_PLAIN = 0x101  # NumPy's flags for C order and for alignment.


class Kernels(NamedTuple):
    """Kernels ``f(x, out, first column of the segment)`` that give a row the same bits."""

    many: Bound
    lone: Bound | None = None
    most_lone: int = 0  # Up to so many rows, ``lone`` is the faster.
    by_columns: Bound | None = None  # For ROW_GROUP rows or more, in column-major order.

    def for_input(self, x: np.ndarray) -> Bound | None:
        """None if ``x`` must be copied first."""
        if ready(x, self.many.dtype):
            return self.many if self.lone is None or len(x) > self.most_lone else self.lone
        return self.by_columns if len(x) >= ROW_GROUP and ready(x.T, self.many.dtype) else None


# Cuts a batch into tasks: split(kernels, x, out, columns in a segment, work per element).
Split = Callable[[Kernels, np.ndarray, np.ndarray, int, int], None]


def row_tasks(rows: int, cost: int, group: int = 1) -> list[slice]:
    """Rows in runs of a multiple of ``group``, where a row costs as much as ``cost`` elements."""
    if rows * cost < 2 * _SMALL_TASK:
        return [slice(0, rows)]
    size = min(TASK, max(_SMALL_TASK, rows * cost // 64))
    return list(spans(rows, -(-size // (cost * group)) * group))


def ready(a: np.ndarray, dtype: np.dtype) -> bool:
    """Whether kernels can address ``a``: contiguous, aligned rows of ``dtype``."""
    return a.dtype == dtype and a.strides[1] == dtype.itemsize and a.flags.aligned


@Kernel
def _copy_transposed(_: int, src: np.ndarray, dst: np.ndarray) -> None:
    """``dst = src.T``, for arrays of at least a vector each way. Last squares overlap."""
    n, height, width = lanes(row(src, 0)), src.shape[0], src.shape[1]
    for i in range(0, height, n):
        i = min(i, height - n)
        for j in range(0, width, n):
            j = min(j, width - n)
            transpose(at(row(src, i), j), row_step(src), n, at(row(dst, j), i), row_step(dst))


def assign(dst: np.ndarray, src: np.ndarray) -> None:
    """``dst[:] = src``, by vectors between C and Fortran order, where NumPy is slow."""
    if min(src.shape) >= ROW_GROUP:
        for a, b in (src.T, dst), (src, dst.T):
            if (
                dst.dtype.isnative
                and dst.itemsize > 1
                and ready(a, dst.dtype)
                and ready(b, dst.dtype)
            ):
                return _copy_transposed(0, a, b)
    with np.errstate(over="ignore"):
        dst[...] = src


def _staged(kernels: Kernels, x: np.ndarray, out: np.ndarray, first: int) -> None:
    """Apply a kernel, through small copies of whichever array it cannot address."""
    kernel, direct_out = kernels.for_input(x), ready(out, out.dtype)
    if kernel is not None and direct_out:
        kernel[out.dtype](x, out, first)
        return
    width = max(x.shape[1], out.shape[1])
    step = max(_COPIED // width // ROW_GROUP * ROW_GROUP, min(4 * ROW_GROUP, TASK // width))
    for rows in spans(len(x), step):
        source, target = x[rows], out[rows]
        if kernels.for_input(source) is None:
            assign(source := np.empty(source.shape, kernels.many.dtype), x[rows])
        if not direct_out:
            target = np.empty(target.shape, target.dtype)
        _staged(kernels, source, target, first)
        if not direct_out:
            assign(out[rows], target)


def _run(
    kernels: Kernels,
    x: np.ndarray,
    out: np.ndarray,
    segment: int,
    views: Callable[[slice], tuple[np.ndarray, np.ndarray]],
    weight: int,
) -> None:
    """Run a kernel on each run of rows of ``views(columns)``, for each segment of columns.

    ``weight`` is the work per element. Kernels with a weight above 1 take rows in groups.
    """
    width = max(x.shape[1], out.shape[1])
    group = 4 * ROW_GROUP if weight > 1 else ROW_GROUP if width < 2**14 else 1
    if abs(x.strides[0]) < abs(x.strides[1]):  # Each column is best read in a long run.
        group = ROW_GROUP * min(32, max(4, len(x) // (8 * ROW_GROUP)))

    def work(task: tuple[slice, slice]) -> None:
        rows, columns = task
        source, target = views(columns)
        _staged(kernels, source[rows], target[rows], columns.start)

    runs = row_tasks(len(x), min(width, segment) * weight, group)
    run_tasks(work, [(rows, columns) for rows in runs for columns in spans(width, segment)])


def mapping(
    kernels: Kernels, x: np.ndarray, out: np.ndarray, segment: int, weight: int = 1
) -> None:
    """Each segment of the input gives the same segment of the output."""
    _run(kernels, x, out, segment, lambda columns: (x[:, columns], out[:, columns]), weight)


def whole_rows(kernels: Kernels, x: np.ndarray, out: np.ndarray, _: int, weight: int) -> None:
    """Rows cannot be cut."""
    _run(kernels, x, out, 2**62, lambda _: (x, out), weight)


def spreading(kernels: Kernels, y: np.ndarray, out: np.ndarray, segment: int, weight: int) -> None:
    """The whole input gives each segment of the output."""
    _run(kernels, y, out, max(segment, y.shape[1]), lambda columns: (y, out[:, columns]), weight)


def summing(kernels: Kernels, x: np.ndarray, out: np.ndarray, segment: int, weight: int) -> None:
    """Each segment of the input gives a term of the output. Terms are added in order."""
    if x.shape[1] <= segment:
        return _run(kernels, x, out, max(segment, out.shape[1]), lambda _: (x, out), weight)
    count = -(-x.shape[1] // segment)
    for rows in spans(len(x), 8 * TASK // (count * out.shape[1])):
        _sum_segments(kernels, x[rows], out[rows], segment, count, weight)


def _sum_segments(
    kernels: Kernels, x: np.ndarray, out: np.ndarray, segment: int, count: int, weight: int
) -> None:
    terms = np.empty((count, *out.shape), sum_dtype(out.dtype))
    _run(kernels, x, out, segment, lambda part: (x[:, part], terms[part.start // segment]), weight)
    with np.errstate(over="ignore", invalid="ignore"):
        for term in terms[1:]:
            terms[0] += term
        out[...] = terms[0]


def plan(
    m: LinearMap, given: np.dtype, kernels: Kernels, split: Split, segment: int, weight: int = 1
) -> Run[np.ndarray]:
    many, lone, most_lone, _ = kernels
    few = many if lone is None else lone
    # So many rows are less than any segment, and too little to share among threads.
    small = (2 * _SMALL_TASK - 1) // (weight * max(m.in_dim, m.out_dim)) * (given == many.dtype)

    def run(x: np.ndarray, out: np.ndarray) -> None:
        rows = len(x)
        if rows <= small and x.flags.num & out.flags.num & _PLAIN == _PLAIN:
            (few if rows <= most_lone else many)[out.dtype](x, out, 0)
        else:
            split(kernels, x, out, segment, weight)

    return run
