"""Sparse JL on dense rows and on CSR rows, and its adjoint."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from gpujl.arrays import DeviceView
from gpujl.arrays.dtypes import result_dtype, sum_dtype
from gpujl.backends.cuda import memory, staging
from gpujl.backends.cupy import library, sparse_jl_gather, tuning
from gpujl.backends.cupy.launch import Launch, blocks_for, limits
from gpujl.backends.cupy.sources import variant
from gpujl.backends.cupy.sum_segments import through_terms
from gpujl.backends.protocol import Run, RunCsr
from gpujl.maps import LinearMap, sparse_jl

_COLUMNS = 64  # Staged at a time.
_ADJOINT_ROWS = 8  # That a thread owns.


def _matrix(m: LinearMap) -> dict[str, Any]:
    table = memory.table(library, m._replace(adjoint=False), lambda: sparse_jl.blocks(m))
    return {"table": table, "nnz": len(table), "scale": sparse_jl.scale(m)}


def _by_batch(
    m: LinearMap, dtype: np.dtype, columns: int, segments: int, make: Callable[..., Launch]
) -> Callable[[Any, DeviceView], None]:
    """Runs ``make(windows)``, with fewer rows to a block if that is needed to fill the device."""
    device, most = limits(), tuning.most_row_bits(m)

    @cache
    def shaped(row_bits: int) -> tuple[Launch, int, int]:
        windows = tuning.windows(m, dtype, row_bits, device, columns)
        return make(windows), windows.row_bits, -(-m.out_dim // windows.size) * segments

    def run(x: Any, out: DeviceView) -> None:
        rows = out.shape[0]
        group = min(rows, rows * segments // device.multiprocessors) or 1
        launch, row_bits, blocks = shaped(min(most, group.bit_length() - 1))
        launch(-(-rows >> row_bits) * blocks, x, out)

    return run


def _forward(m: LinearMap, dtype: np.dtype) -> Run[DeviceView]:
    matrix, segment = _matrix(m), tuning.segment(m)
    segments = -(-m.in_dim // segment)
    gives, scale = (dtype, matrix["scale"]) if segments == 1 else (sum_dtype(dtype), 1)

    def make(windows: tuning.Windows) -> Launch:
        return Launch(
            variant("sparse_jl", X=dtype, Y=gives, kColumns=_COLUMNS),
            shared=windows.shared,
            width=m.in_dim,
            out_dim=m.out_dim,
            **matrix | {"scale": scale},
            row_bits=windows.row_bits,
            window_size=windows.size,
            most_blocks=windows.blocks,
            segments=segments,
            span=segment,
        )

    run = _by_batch(m, dtype, _COLUMNS, segments, make)
    if segments == 1:
        return run
    return through_terms(run, m, dtype, segments, m.out_dim, matrix["scale"])


def _adjoint(m: LinearMap, dtype: np.dtype) -> Run[DeviceView]:
    kernel = variant("sparse_jl_adjoint", X=dtype, kRows=_ADJOINT_ROWS)
    launch = Launch(kernel, width=m.in_dim, **_matrix(m))
    return lambda y, out: launch(blocks_for(-(-y.shape[0] // _ADJOINT_ROWS) * m.in_dim), y, out)


def plan_sparse_jl(m: LinearMap, given: np.dtype) -> Run[DeviceView]:
    dtype = result_dtype(given)
    run = (_adjoint if m.adjoint else _forward)(m, dtype)
    if sparse_jl_gather.fits(m):
        run = sparse_jl_gather.plan(m, dtype, run)
    return staging.staged(library, m, dtype, run)


def plan_sparse_jl_csr(m: LinearMap, given: np.dtype) -> RunCsr[DeviceView]:
    dtype, matrix = result_dtype(given), _matrix(m)

    def for_indices(index: np.dtype) -> RunCsr[DeviceView]:
        def make(windows: tuning.Windows) -> Launch:
            return Launch(
                variant("sparse_jl_csr", X=dtype, Index=index),
                shared=windows.shared,
                out_dim=m.out_dim,
                **matrix,
                row_bits=windows.row_bits,
                window_size=windows.size,
            )

        return _by_batch(m, dtype, 0, 1, make)

    runs = {index: for_indices(index) for index in (staging.INT32, staging.INT64)}
    return staging.staged_csr(library, dtype, lambda x, out: runs[x.indptr.dtype](x, out), dtype)
