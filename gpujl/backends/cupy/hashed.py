"""Launchers of hashed.cu, hashed_csr.cu and hashed_adjoint.cu."""

import numpy as np

from gpujl.backends.arrays import Array, Csr, sum_dtype
from gpujl.backends.cupy import driver, tuning
from gpujl.backends.cupy.reduce import through_terms
from gpujl.backends.cupy.sources import Variant
from gpujl.backends.cupy.staging import csr_arguments, has_rows, staged, stride
from gpujl.backends.operators import Hashed

_ADJOINT_ROWS = 8


def _matrix(op: Hashed, dtype: np.dtype) -> tuple[np.floating, Array, np.int32]:
    table = driver.resident(op, "blocks", lambda: op.blocks)
    return sum_dtype(dtype).type(op.scale), table, np.int32(op.nnz)


def _blocks(op: Hashed, rows: int, shape: tuning.Windows) -> int:
    return -(-rows // 2**shape.row_bits) * -(-op.out_dim // shape.size)


@staged(has_rows)
def hashed(op: Hashed, x: Array, out: Array) -> None:
    segment = tuning.segment(op)
    segments = -(-op.in_dim // segment)

    def launch(x: Array, out: Array, terms: Array) -> None:
        rows = x.shape[0]
        shape = tuning.windows(op, x.dtype, rows, segments, driver.limits(), tuning.HASHED_COLUMNS)
        driver.launch(
            Variant("hashed", (x.dtype, tuning.HASHED_COLUMNS)),
            _blocks(op, rows, shape) * segments, tuning.THREADS, shape.shared,
            x, stride(x), out, stride(out), rows, op.in_dim, np.int32(op.out_dim),
            *_matrix(op, x.dtype), *map(np.int32, shape[:3]), terms, np.int32(segments), segment,
        )  # fmt: skip

    if segments == 1:
        launch(x, out, None)
    else:
        through_terms(launch, x, out, segments, op.out_dim, op.scale)


@staged(has_rows)
def hashed_csr(op: Hashed, x: Csr, out: Array) -> None:
    types, arrays = csr_arguments(x, out.dtype)
    rows = out.shape[0]
    shape = tuning.windows(op, out.dtype, rows, 1, driver.limits(), 0)
    driver.launch(
        Variant("hashed_csr", types), _blocks(op, rows, shape), tuning.THREADS, shape.shared,
        *arrays, out, stride(out), rows, np.int32(op.out_dim), *_matrix(op, out.dtype),
        *map(np.int32, shape[:2]),
    )  # fmt: skip


@staged(has_rows)
def hashed_adjoint(op: Hashed, y: Array, out: Array) -> None:
    items = -(-y.shape[0] // _ADJOINT_ROWS) * op.in_dim
    driver.launch(
        Variant("hashed_adjoint", (y.dtype, _ADJOINT_ROWS)),
        -(-items // tuning.THREADS), tuning.THREADS, 0,
        y, stride(y), out, stride(out), y.shape[0], op.in_dim, *_matrix(op, y.dtype),
    )  # fmt: skip
