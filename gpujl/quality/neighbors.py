"""How many of each point's nearest neighbours a projection keeps."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpujl.arrays.layout import spans
from gpujl.quality.pairs import compact

_BLOCK = 2**22


def _distances(
    x: Any, usable: np.ndarray, queries: np.ndarray
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Squared distances from the queries to runs of rows, and the rounding in each. A row is
    infinitely far from itself, as is one that is not usable."""
    dense = isinstance(x, np.ndarray)
    x = x if dense else compact(x)
    step = _BLOCK // max(len(queries), min(x.shape[1], 4096) if dense else 1)
    for rows in spans(x.shape[0], step):
        count = rows.stop - rows.start
        dots, mine, theirs = (
            np.zeros((len(queries), count)),
            np.zeros(len(queries)),
            np.zeros(count),
        )
        for columns in spans(x.shape[1], 4096 if dense else x.shape[1]):
            if dense:  # Centring keeps a large common offset from swamping the differences.
                a, b = x[queries, columns].astype(float), x[rows, columns].astype(float)
                centre = np.median(a[:33], axis=0)
                a, b = a - centre, b - centre
            else:
                a, b = x[queries], x[rows]
            dots += a @ b.T if dense else (a @ b.T).toarray()
            mine += (a * a).sum(axis=1)
            theirs += (b * b).sum(axis=1)
        sizes = mine[:, None] + theirs
        distances = sizes - 2 * dots
        distances[~usable[rows] | (queries[:, None] == np.arange(rows.start, rows.stop))] = np.inf
        yield rows, distances, 1e-12 * mine


@np.errstate(over="ignore", invalid="ignore")
def nearest(
    x: Any, usable: np.ndarray, queries: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The ``count`` nearest other rows of each query, and how far a tie with the last reaches."""
    best, which = np.empty((len(queries), 0)), np.empty((len(queries), 0), int)
    for rows, distances, rounding in _distances(x, usable, queries):  # noqa: B007
        best = np.hstack([best, distances])
        which = np.hstack(
            [which, np.broadcast_to(np.arange(rows.start, rows.stop), distances.shape)]
        )
        if best.shape[1] > count:
            kept = np.argpartition(best, count - 1, axis=1)[:, :count]
            best, which = (np.take_along_axis(a, kept, 1) for a in (best, which))
    return which, np.maximum(best.max(axis=1), 0) * (1 + 1e-9) + rounding
