"""Measuring what a projection lost."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from gpujl import _checks, _execute
from gpujl.arrays import Csr, as_array
from gpujl.arrays.dtypes import result_dtype
from gpujl.arrays.layout import CHUNK, spans
from gpujl.quality.bounds import gaussian_error
from gpujl.quality.neighbors import nearest
from gpujl.quality.pairs import pair_products, relative_errors, sample_pairs

PAIRS = 200_000
_QUERIES = 1000
_SEARCHED = 2**35  # Products in the search for neighbours, beyond which there are fewer queries.


@dataclass(frozen=True)
class Quantiles:
    """Of the size of an error. They are NaN if no pair has that error defined."""

    median: float
    p90: float
    p99: float
    worst: float

    @classmethod
    def _of(cls, errors: np.ndarray) -> "Quantiles":
        errors = np.abs(errors) if len(errors) else np.array([np.nan])
        return cls(*np.quantile(errors, [0.5, 0.9, 0.99, 1]).tolist())


@dataclass(frozen=True)
class Audit:
    """What ``audit`` found. Print it for a table.

    Examples
    --------
    >>> report = gpujl.audit(np.eye(3), np.eye(3))
    >>> report.pairs, report.distance_error.worst
    (3, 0.0)
    """

    rows: int
    in_dim: int
    out_dim: int
    pairs: int  # All pairs, or a sample.
    all_pairs: bool
    duplicate_pairs: int  # Of those: pairs at distance 0, which have no relative error.
    skipped_rows: int  # Rows with NaN or inf, which are left out.
    distance_error: Quantiles  # |after / before - 1|, of squared Euclidean distances.
    predicted_error: Quantiles  # The same for a Gaussian matrix; ``worst`` is a typical worst.
    cosine_error: Quantiles  # |after - before|, over pairs without a zero row.
    predicted_cosine_error: Quantiles
    neighbors: int
    queries: int
    recall: float  # The share of each query's nearest rows after that were among those before.

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        which = "all" if self.all_pairs else "a sample of"
        lines = [
            f"{self.rows:,} rows, {self.in_dim} -> {self.out_dim} dimensions, "
            f"{which} {self.pairs:,} pairs",
            f"{'':<24}{'median':>8}{'90%':>8}{'99%':>8}{'worst':>8}",
        ]
        for name, quantiles, style in [
            ("squared-distance error", self.distance_error, ">8.1%"),
            ("  Gaussian theory", self.predicted_error, ">8.1%"),
            ("cosine error", self.cosine_error, ">8.3f"),
            ("  Gaussian theory", self.predicted_cosine_error, ">8.3f"),
        ]:
            lines.append(
                f"{name:<24}" + "".join(format(q, style) for q in asdict(quantiles).values())
            )
        lines.append(
            f"recall of the {self.neighbors} nearest: {self.recall:.1%} ({self.queries:,} queries)"
        )
        if self.duplicate_pairs:
            lines.append(f"left out of the distances: {self.duplicate_pairs:,} pairs of equal rows")
        if self.skipped_rows:
            lines.append(f"left out: {self.skipped_rows:,} rows with NaN or inf")
        return "\n".join(lines)


def _on_host(x: Any, name: str) -> Any:
    if hasattr(x, "detach"):  # A torch tensor.
        x = x.detach().cpu()
        x = x.float() if x.element_size() == 2 else x
    x = _execute.to_host(as_array(x))
    if isinstance(x, Csr):
        from scipy.sparse import csr_array

        x = csr_array((x.data, x.indices, x.indptr), (len(x), x.shape[-1]))
    result_dtype(x.dtype)
    if x.ndim < 2 or x.shape[-1] == 0:
        raise ValueError(f"{name} must hold rows of vectors, but has shape {x.shape}")
    return x if x.ndim == 2 else x.reshape(-1, x.shape[-1])


def finite_rows(x: Any) -> np.ndarray:
    if not isinstance(x, np.ndarray):
        with np.errstate(over="ignore", invalid="ignore"):
            return np.isfinite(np.asarray(x.astype(float).sum(axis=1)).ravel())
    finite = np.ones(len(x), bool)
    for rows in spans(len(x), CHUNK // x.shape[1]):
        for columns in spans(x.shape[1], CHUNK):
            finite[rows] &= np.isfinite(x[rows, columns]).all(axis=1)
    return finite


@np.errstate(all="ignore")
def _cosines(products: np.ndarray) -> np.ndarray:
    distance, a, b = products
    return np.where((a > 0) & (b > 0), (a + b - distance) / (2 * np.sqrt(a) * np.sqrt(b)), np.nan)


class Baseline:
    """The original's side of an audit, which serves for many projections of it."""

    def __init__(self, x: Any, usable: np.ndarray, pairs: int, neighbors: int, seed: int) -> None:
        pairs, neighbors = (
            _checks.integer("pairs", pairs, 1),
            _checks.integer("neighbors", neighbors, 1),
        )
        rng, rows = np.random.default_rng(_checks.seed(seed)), np.flatnonzero(usable)
        if len(rows) < 2:
            raise ValueError(f"an audit needs at least 2 finite rows, but there are {len(rows)}")
        self.x, self.usable, self.rng = x, usable, rng
        self.all_pairs = len(rows) * (len(rows) - 1) // 2 <= pairs
        self.first, self.second = (rows[i] for i in sample_pairs(len(rows), pairs, rng))
        self.products = pair_products(x, self.first, self.second)
        self.neighbors = min(neighbors, len(rows) - 1)
        count = min(len(rows), _QUERIES, max(100, _SEARCHED // max(1, x.size)))
        self.queries = np.sort(rng.choice(rows, count, replace=False))
        self.reach = nearest(x, usable, self.queries, self.neighbors)[1]

    def recall(self, found: np.ndarray) -> float:
        """A row as near as the last true neighbour counts as one, so ties cost nothing."""
        distances = pair_products(self.x, np.repeat(self.queries, self.neighbors), found.ravel())[0]
        return float(np.mean(distances.reshape(found.shape) <= self.reach[:, None]))

    def compare(self, y: Any) -> tuple[Audit, np.ndarray, np.ndarray]:
        """The audit, and each pair's error of distance and of cosine."""
        k, after = y.shape[1], pair_products(y, self.first, self.second)
        errors, cosines = relative_errors(self.products[0], after[0]), _cosines(self.products)
        defined = np.isfinite(cosines)
        cosines, cosine_errors = (
            cosines[defined],
            (np.nan_to_num(_cosines(after)) - cosines)[defined],
        )
        shares = 0.5, 0.1, 0.01, 1 - 0.5 ** (1 / max(1, len(errors)))
        # A sample correlation deviates by (1 - c^2) / sqrt(k), and nearly normally.
        expected = (
            (1 - cosines**2) / np.sqrt(k) * np.random.default_rng(0).standard_normal(len(cosines))
        )
        report = Audit(
            rows=len(self.usable),
            in_dim=self.x.shape[1],
            out_dim=k,
            pairs=len(self.first),
            all_pairs=self.all_pairs,
            duplicate_pairs=int(np.sum(self.products[0] == 0)),
            skipped_rows=int(np.sum(~self.usable)),
            distance_error=Quantiles._of(errors),
            predicted_error=Quantiles(*(gaussian_error(k, max(share, 1e-300)) for share in shares)),
            cosine_error=Quantiles._of(cosine_errors),
            predicted_cosine_error=Quantiles._of(expected),
            neighbors=self.neighbors,
            queries=len(self.queries),
            recall=self.recall(nearest(y, self.usable, self.queries, self.neighbors)[0]),
        )
        return report, errors, cosine_errors


def compare(
    x: Any, y: Any, pairs: int, neighbors: int, seed: int
) -> tuple[Audit, np.ndarray, np.ndarray]:
    x, y = _on_host(x, "x"), _on_host(y, "y")
    if x.shape[0] != y.shape[0]:
        raise ValueError(
            f"x has {x.shape[0]} rows, but y has {y.shape[0]}: they must match row for row"
        )
    return Baseline(x, finite_rows(x) & finite_rows(y), pairs, neighbors, seed).compare(y)


def audit(x: Any, y: Any, *, pairs: int = PAIRS, neighbors: int = 10, seed: int = 0) -> Audit:
    """Compare the rows of ``x`` with their projections ``y``, made by any method.

    Distances and cosines are measured on all pairs of rows if there are at most ``pairs``, else
    on that many drawn with ``seed``. Recall is that of the ``neighbors`` nearest rows by
    Euclidean distance, for up to 1000 query rows. Memory does not grow with the pairs' product.

    Parameters
    ----------
    x, y : arrays of shape (rows, in_dim) and (rows, out_dim)
    pairs : int, default=200000
    neighbors : int, default=10
    seed : int, default=0

    Returns
    -------
    Audit

    Examples
    --------
    >>> x = np.random.default_rng(0).standard_normal((200, 768))
    >>> gpujl.audit(x, gpujl.project(x, 256)).distance_error.median < 0.1
    True
    """
    return compare(x, y, pairs, neighbors, seed)[0]
