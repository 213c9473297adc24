"""Drawing rows from files of any size, and their mean."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpujl import formats
from gpujl.formats.base import Format
from gpujl.quality.audit import finite_rows

_BYTES = 2**27


def _stack(parts: list[Any]) -> Any:
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts)
    from scipy.sparse import vstack

    return vstack(parts, "csr")


def _vectors(source: Format) -> Iterator[Any]:
    """Rows with no vector become NaN, which audits leave out."""
    if len(source.dtypes) > 1:
        raise ValueError("give one --key at a time")
    with formats.naming(source.path):
        for chunk in source.chunks():
            x = chunk.only()
            for nulls in chunk.nulls.values():
                x = np.where(nulls[:, None], np.nan, x)
            if x.shape[0]:
                yield x


@np.errstate(invalid="ignore", over="ignore")
def mean(source: Format, advance: Callable[[int], object]) -> np.ndarray | None:
    """Of the rows that are finite, over all keys."""
    total, count = np.zeros(source.width), 0
    with formats.naming(source.path):
        for chunk in source.chunks():
            for key, x in chunk.vectors.items():
                advance(len(x))
                if not np.isfinite(added := x.sum(axis=0, dtype=float)).all():
                    added = (x := x[finite_rows(x)]).sum(axis=0, dtype=float)
                total += added  # Null rows hold zeros.
                count += len(x) - int(np.sum(chunk.nulls.get(key, 0)))
    return total / count if count else None


def draw(source: Format, most: int, seed: int) -> tuple[Any, np.ndarray, int]:
    """A uniform sample in bounded memory: its rows, their numbers, and the number of all rows.

    Each row draws a random ticket, and the lowest tickets stay.
    """
    rng, total = np.random.default_rng(seed), 0
    kept: list[Any] = []
    tickets, numbers = np.empty(0), np.empty(0, int)
    for x in _vectors(source):
        row_bytes = 12 * x.nnz // x.shape[0] + 8 if source.sparse else x[0].nbytes
        most, drawn = max(2, min(most, _BYTES // row_bytes)), rng.random(x.shape[0])
        new = np.flatnonzero(drawn < (tickets.max() if len(tickets) >= most else 1))
        tickets, numbers = np.append(tickets, drawn[new]), np.append(numbers, total + new)
        best = np.sort(np.argsort(tickets)[:most])
        kept, tickets, numbers = [_stack([*kept, x[new]])[best]], tickets[best], numbers[best]
        total += x.shape[0]
    if total < 2:
        raise ValueError(f"{source.path} has {total} rows, but distances need at least 2")
    return kept[0], numbers, total


def take(source: Format, numbers: np.ndarray) -> tuple[Any, int]:
    """The rows with these rising numbers, and the number of all rows."""
    parts, total = [], 0
    for x in _vectors(source):
        parts.append(x[numbers[(numbers >= total) & (numbers < total + x.shape[0])] - total])
        total += x.shape[0]
    return _stack(parts) if parts else None, total
