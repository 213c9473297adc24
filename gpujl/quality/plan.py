"""Measuring error and recall against the dimension, on a user's own vectors."""

from collections.abc import Callable
from typing import Any

from gpujl.projections.base import create
from gpujl.quality.audit import Audit, Baseline, finite_rows

_PAIRS = 30_000
_MOST = 8192  # The widest output that is tried.
_STEP = 8


def plan(
    x: Any, method: str, seed: int, neighbors: int, meets: Callable[[Audit], bool] | None
) -> tuple[list[Audit], Audit | None]:
    """Audits by rising dimension, and that of the least dimension found to meet the target.

    The table has powers of two and their midpoints. Bisection then finds a multiple of 8 between
    the first that meets the target and the one before. Errors are random, so they fall with the
    dimension only on the whole.
    """
    baseline, width = Baseline(x, finite_rows(x), _PAIRS, neighbors, seed), x.shape[1]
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
