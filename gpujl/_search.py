"""Scanning codes where they lie, in bounded memory."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from gpujl import _checks, _dispatch, _execute, backends
from gpujl.arrays import DeviceView, as_array
from gpujl.arrays.layout import spans
from gpujl.backends.cuda import memory, staging, streams
from gpujl.maps import codes

_QUERIES = 128  # At a time, so that they stay in the second-level cache.
_SCORES, _BYTES = 2**24, 2**26  # Of the scores, and of the codes, in one step.


def raw(x: Any) -> Any:
    """Any kind of array, as back ends take it."""
    if _dispatch.is_torch(x):
        from gpujl.frameworks import torch, torch_tensors

        return torch_tensors.array_of(torch.measured(x)[0].detach())
    return as_array(x)


class Codes:
    """Some codes, checked, with the back end that scans them."""

    def __init__(self, given: Any, size: int, backend: str | None) -> None:
        array = raw(given)
        if array.dtype != np.uint8:
            raise TypeError(f"codes are uint8, as `encode` gives them, not {array.dtype}")
        if array.shape[-1:] != (size,):
            found = f"{array.shape[-1]} bytes each" if array.shape else "no axis"
            raise ValueError(f"the codes have {found}, but this quantizer's have {size}")
        self.given, self.array = given, array
        self.home = backends.owner_of(array) if isinstance(array, DeviceView) else None
        self.name = backend or self.home or "cpu"
        on_gpu = backends.on_gpu(self.name)
        self.backend: Any = backends.gpu(self.name) if on_gpu else backends.host(self.name)

    def matrix(self) -> Any:
        if len(self.array.shape) > 2:
            raise ValueError(f"the codes must have one row each, but have shape {self.array.shape}")
        return (
            self.array.reshape((1, *self.array.shape)) if len(self.array.shape) == 1 else self.array
        )

    @contextmanager
    def device(self) -> Iterator[None]:
        library = backends.gpu(self.home) if self.home else None
        if (
            library
            and (number := streams.device_of(self.array, library)) != library.current_device()
        ):
            with streams.on(number):
                yield
        else:
            yield

    def parts(self, queries: int) -> Iterator[tuple[slice, Any]]:
        """Runs of rows, each contiguous and where the back end computes."""
        rows = self.matrix()
        for some in spans(len(rows), min(_SCORES // queries, _BYTES // rows.shape[1])):
            part = rows[some]
            if not backends.on_gpu(self.name):
                part = _execute.to_host(part)
            elif not self.home:
                part = self.backend.upload(np.ascontiguousarray(part))
            elif not staging.has_rows(part):
                part = memory.copy_of(self.backend, part)
            yield some, part

    def empty(self, shape: tuple[int, ...], dtype: np.dtype) -> tuple[Any, Any]:
        """A result of the codes' own kind, and its memory."""
        if _dispatch.is_torch(self.given):
            result = self.given.new_empty(shape, dtype=getattr(sys.modules["torch"], dtype.name))
            return result, raw(result)
        if not self.home:
            _checks.fits("the result", shape, dtype.itemsize)
            return (result := np.empty(shape, dtype)), result
        view = backends.gpu(self.home).empty(shape, dtype, self.array.stream)
        return view.owner, view

    def assign(self, view: Any, values: Any) -> None:
        if self.home:
            memory.assign(backends.gpu(self.home), view, values)
        else:
            view[...] = values

    def like(self, values: np.ndarray) -> Any:
        if not self.home and not _dispatch.is_torch(self.given):
            return values
        with self.device():
            result, view = self.empty(values.shape, values.dtype)
            self.assign(view, values)
        return result


def scores(queries: codes.Queries, given: Codes, shape: tuple[int, ...]) -> Any:
    """``shape`` is that of the result, with the queries' leading axes."""
    count, on_gpu = len(queries.vectors), backends.on_gpu(given.name)
    with given.device():
        result, view = given.empty(shape, np.dtype(np.float32))
        view = view.reshape((count, shape[-1]))
        for rows, part in given.parts(_QUERIES):
            for some in spans(count, _QUERIES):
                target = view[some, rows]
                if on_gpu == bool(given.home) and (not on_gpu or target.stream == part.stream):
                    given.backend.scores(queries.some(some), part, target)
                    continue
                found = given.backend.ALGEBRA.empty(part, target.shape, target.dtype)
                given.backend.scores(queries.some(some), part, found)
                given.assign(target, _execute.to_host(found))
    return result


def merged(
    best: tuple[np.ndarray, ...], more: tuple[np.ndarray, ...], count: int
) -> tuple[np.ndarray, ...]:
    """The ``count`` least of two lists of (scores, rows, ...). The first wins ties; NaN is last."""
    both = [np.hstack(pair) for pair in zip(best, more, strict=True)]
    order = np.argsort(both[0], axis=1, kind="stable")[:, :count]
    return tuple(np.take_along_axis(part, order, axis=1) for part in both)


def least(queries: codes.Queries, given: Codes, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The ``count`` least scores of each query, rising, and their rows. Codes are read once."""
    total, count = len(queries.vectors), min(count, len(given.matrix()))
    _checks.fits("the result", (total, count), 12)
    values, numbers = np.empty((total, count), np.float32), np.empty((total, count), np.int64)
    with given.device():
        for rows, part in given.parts(max(1, min(total, _QUERIES))):
            wanted, held = min(count, len(part)), min(count, rows.start)
            for some in spans(total, _QUERIES):
                keys = codes.least(given.backend.best(queries.some(some), part, wanted), wanted)
                new, where = codes.unranked(np.sort(keys, axis=1))
                found: tuple[np.ndarray, ...] = new, where + rows.start
                if held:
                    found = merged((values[some, :held], numbers[some, :held]), found, count)
                values[some, : found[0].shape[1]], numbers[some, : found[0].shape[1]] = found
    return values, numbers
