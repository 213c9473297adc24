"""Measuring error and recall against the dimension and the bits, on a user's own vectors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpujl.maps.codes import STEPS
from gpujl.projections.base import create
from gpujl.quality.audit import Audit, Baseline, finite_rows
from gpujl.quality.pairs import pair_products, relative_errors
from gpujl.quantizer import Quantizer

_PAIRS = 30_000
_MOST = 8192  # The widest output that is tried.
_STEP = 8


class Choice(NamedTuple):
    """One way to store the vectors."""

    size: int  # Bytes a vector.
    method: str
    out_dim: int
    bits: int  # 32 stands for floats.
    error: float  # Of squared distances, at the 99th percentile.
    recall: float

    @classmethod
    def of(cls, method: str, audit: Audit) -> "Choice":
        k = audit.out_dim
        return cls(4 * k, method, k, 32, audit.distance_error.p99, audit.recall)


def baseline_of(x: Any, neighbors: int, seed: int) -> Baseline:
    return Baseline(x, finite_rows(x), _PAIRS, neighbors, seed)


def dimensions(
    baseline: Baseline, method: str, seed: int, meets: Callable[[Audit], bool] | None
) -> tuple[list[Audit], Audit | None]:
    """Audits by rising dimension, and that of the least dimension found to meet the target.

    The table has powers of two and their midpoints. Bisection then finds a multiple of 8 between
    the first that meets the target and the one before. Errors are random, so they fall with the
    dimension only on the whole.
    """
    x, width = baseline.x, baseline.x.shape[1]
    audits: dict[int, Audit] = {}

    def measure(k: int) -> Audit:
        audits[k] = baseline.compare(create(method, width, k, seed)(x))[0]
        return audits[k]

    grid = [m << shift for shift in range(3, 13) for m in (2, 3) if m << shift < min(width, _MOST)]
    grid = [*(grid or range(max(1, width // 4), width, max(1, width // 4))), min(width, _MOST)]
    table = [measure(k) for k in grid]
    best = next(filter(meets, table), None) if meets else None
    if meets is None or best is None:
        return table, None
    low = max([0, *(k for k in grid if k < best.out_dim)])
    while low < (middle := (low + best.out_dim) // 2 // _STEP * _STEP):
        if meets(measure(middle)):
            best = audits[middle]
        else:
            low = middle
    return sorted({*table, best}, key=lambda audit: audit.out_dim), best


def _measured(baseline: Baseline, q: Quantizer) -> Choice:
    x, queries, count = baseline.x, baseline.queries, baseline.neighbors
    found = q.search(x[queries], codes := q.encode(x), count + 1)[1]
    others = np.take_along_axis(found, np.argsort(found == queries[:, None], 1, stable=True), 1)
    first, second = baseline.first[:150], baseline.second[-150:]
    before = pair_products(x, first.repeat(len(second)), np.tile(second, len(first)))[0]
    errors = np.abs(relative_errors(before, q.scores(x[first], codes[second]).ravel()))
    error, p = float(np.quantile(errors, 0.99)) if len(errors) else np.nan, q.projection
    return Choice(
        q.code_size, p.method, p.out_dim, q.bits, error, baseline.recall(others[:, :count])
    )


def codes(baseline: Baseline, seed: int) -> list[Choice]:
    """As ``gpujl quantize`` makes them, by rising size: those that keep all coordinates, and
    those with fewer that no smaller code matches."""
    x, dense = baseline.x, isinstance(baseline.x, np.ndarray)
    center = x[baseline.usable].mean(axis=0) if dense else None
    width, method = min(x.shape[1], _MOST), "rotation" if dense else "sparse"
    choices = sorted(
        _measured(baseline, Quantizer(create(method, x.shape[1], k, seed), bits, center=center))
        for k in {max(1, width * eighths // 8) for eighths in (1, 2, 4, 6, 8)}
        for bits in STEPS
    )

    def is_matched(one: Choice) -> bool:
        return any(c.size <= one.size and c.recall >= one.recall and c != one for c in choices)

    return [choice for choice in choices if choice.out_dim == width or not is_matched(choice)]
