"""Dask: a map applied lazily to each chunk of an array. ``p(dask_array)`` leads here."""

import math
from functools import partial
from typing import Any

import numpy as np

from gpujl import backends
from gpujl._threads import limit_threads
from gpujl.backends import door, foreign
from gpujl.backends.arrays import result_dtype
from gpujl.projections.calls import Map
from gpujl.projections.functions import operator_of

__all__: list[str] = []


def _chunk(m: Map, backend: str | None, x: Any) -> Any:
    with limit_threads(1):  # Dask runs a task on every core already.
        return door.apply(operator_of(m), door.as_array(x), None, backend)


def _apply(m: Map, x: Any, out: Any, backend: str | None) -> Any:
    if out is not None:
        raise TypeError(
            "a Dask array is lazy, so it cannot be written to out: use the result's store"
        )
    if backend is not None:
        backends.check_name(backend)  # Whether it is usable is for the workers to find.
    door.result_shape(m, x.shape)
    dtype, last = result_dtype(x.dtype), x.ndim - 1
    if x.numblocks[last] > 1:  # A row must be whole, for its bits to be those of a local call.
        known = {axis: "auto" for axis in range(last) if not math.isnan(x.shape[axis])}
        x = x.rechunk(known | {last: -1})
    meta = np.empty((0,) * x.ndim, dtype)
    if foreign.on_device(x._meta) or foreign.on_device(getattr(x._meta, "data", None)):
        meta = backends.get("cupy").upload(meta)
    chunks = (*x.chunks[:last], (m.gives,))
    return x.map_blocks(partial(_chunk, m, backend), chunks=chunks, meta=meta, token="gpujl")
