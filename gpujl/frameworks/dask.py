"""Dask: a map applied lazily to each chunk of an array. ``p(dask_array)`` leads here."""

import math
from functools import partial
from typing import Any

import numpy as np

from gpujl import _execute, backends, maps
from gpujl._threads import limit_threads
from gpujl.arrays import on_gpu, sparse
from gpujl.maps import LinearMap


def _chunk(m: LinearMap, backend: str | None, x: object) -> Any:
    with limit_threads(1):  # Dask runs a task on every core already.
        return _execute.apply(m, x, None, backend)


def apply(m: LinearMap, x: Any, out: object, backend: str | None) -> Any:
    if out is not None:
        raise TypeError(
            "a Dask array is lazy, so it cannot be written to out: use the result's store"
        )
    if backend is not None:
        backends.check_name(backend)  # Whether it is usable is for the workers to find.
    gives = maps.result_shape(m, x.shape)[-1]
    dtype, last = _execute.dtype_of(m, x.dtype), x.ndim - 1
    if x.numblocks[last] > 1:  # A row must be whole, for its bits to be those of a local call.
        known = {axis: "auto" for axis in range(last) if not math.isnan(x.shape[axis])}
        # Dask sizes blocks as if they were dense, which would leave sparse ones a row each.
        x = x.rechunk(({} if sparse.is_sparse(x._meta) else known) | {last: -1})
    meta = np.empty((0,) * x.ndim, dtype)
    if on_gpu(x._meta):
        meta = backends.gpu("cupy").empty(meta.shape, dtype).owner
    chunks = (*x.chunks[:last], (gives,))
    return x.map_blocks(partial(_chunk, m, backend), chunks=chunks, meta=meta, token="gpujl")
