"""Answering a file of queries from a file or a folder of codes, in bounded memory."""

import json
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpujl import _search, formats
from gpujl.arrays.layout import spans
from gpujl.formats.base import Format, Options
from gpujl.formats.errors import FormatError
from gpujl.jobs import inputs
from gpujl.jobs.project import sidecar
from gpujl.quantizer import Quantizer, sign_of

_ANSWERS = 2**20  # Held at a time. The codes are read once for each such run of queries.


class Answer(NamedTuple):
    query: Any  # An id, or else the row's number, from 0.
    rank: int  # From 1.
    id: Any
    row: int
    score: float


class Search(NamedTuple):
    quantizer: Quantizer
    codes: Path
    options: Options  # For the codes.
    id_field: str | None
    k: int
    metric: str
    backend: str

    def files(self) -> Iterator[Format]:
        if not self.codes.is_dir():
            return iter([formats.open_file(self.codes, self.options)])
        shards = inputs.Folder(self.codes, self.options).shards
        return (formats.open_file(path, self.options) for path in shards)


def _saved_ids(path: Path) -> Iterator[bytes]:
    """Lines of JSON, of which only those of the answers are ever parsed."""
    with open(path, "rb") as file:
        yield from file


def _parts(search: Search) -> Iterator[tuple[np.ndarray, np.ndarray, list[Any] | None]]:
    """Runs of codes, which of them are no nulls, and their ids."""
    for source in search.files():
        beside = sidecar(source.path, "ids")
        saved = _saved_ids(beside) if beside.is_file() else None
        with formats.naming(source.path):
            for chunk in source.chunks():
                x, nulls = chunk.only(), next(iter(chunk.nulls.values()), None)
                with np.errstate(invalid="ignore"):
                    codes = x.astype(np.uint8, copy=False)
                if source.sparse or (codes is not x and (codes != x).any()):
                    raise FormatError("it holds no codes: make them with `gpujl quantize`")
                ids = (
                    list(islice(saved, len(x)))
                    if saved
                    else formats.ids(source, chunk, search.id_field)
                )
                if ids is not None and len(ids) < len(x):
                    raise FormatError(f"it has more codes than {beside} has ids")
                yield codes, np.flatnonzero(np.ones(len(x)) if nulls is None else ~nulls), ids
            if saved and next(saved, None):
                raise FormatError(f"it has fewer codes than {beside} has ids")


def _best(search: Search, queries: Any) -> tuple[np.ndarray, ...]:
    """The scores, rows and ids of each query's answers."""
    sign, done = sign_of(search.metric), 0
    best = tuple(np.empty((queries.shape[0], 0), kind) for kind in (np.float32, np.int64, object))
    for codes, present, ids in _parts(search):
        scores, found = search.quantizer.search(
            queries,
            codes if len(present) == len(codes) else codes[present],
            search.k,
            metric=search.metric,
            backend=search.backend,
        )
        rows = present[found]
        named = (
            (done + rows).astype(object)
            if ids is None
            else np.fromiter(ids, object, len(ids))[rows]
        )
        best = _search.merged(best, (sign * scores, done + rows, named), search.k)
        done += len(codes)
    return sign * best[0] + 0, best[1], best[2]


def answers(search: Search, source: Format, id_field: str | None) -> Iterator[Answer]:
    """Rows that had no vector, or held NaN, neither get answers nor are any."""
    if len(source.dtypes) > 1:
        raise ValueError("give one --key at a time")
    done = 0
    with formats.naming(source.path):
        for chunk in source.chunks():
            x, nulls = chunk.only(), next(iter(chunk.nulls.values()), None)
            names = formats.ids(source, chunk, id_field) or range(done, done + x.shape[0])
            for some in spans(x.shape[0], _ANSWERS // search.k):
                for i, found in enumerate(zip(*_best(search, x[some]), strict=True), some.start):
                    for rank, (score, row, name) in enumerate(zip(*found, strict=True), 1):
                        if not np.isnan(score) and not (nulls is not None and nulls[i]):
                            name = json.loads(name) if isinstance(name, bytes) else name
                            yield Answer(names[i], rank, name, int(row), float(str(score)))
            done += x.shape[0]
