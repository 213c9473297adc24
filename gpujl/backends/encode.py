"""Encoding in two steps, for projections that no kernel fuses with it."""

from collections.abc import Callable

import numpy as np

from gpujl.arrays import Csr, Rows, sparse
from gpujl.arrays.dtypes import FLOAT32
from gpujl.arrays.layout import spans
from gpujl.backends.dense import as_operand
from gpujl.backends.protocol import Algebra, Run, RunCsr
from gpujl.maps import LinearMap

_HELD = 2**22  # Floats at a time.
Quantize = Callable[
    [Rows, Rows, Rows], object
]  # (x, its projection, codes), the first two float32.


def plan(
    algebra: Algebra[Rows], m: LinearMap, project: Run[Rows], quantize: Quantize[Rows]
) -> Run[Rows]:
    def run(x: Rows, out: Rows) -> None:
        for rows in spans(len(x), _HELD // max(m.in_dim, m.out_dim)):
            source = as_operand(algebra, x[rows], FLOAT32)
            project(source, y := algebra.empty(x, (len(source), m.out_dim), FLOAT32))
            quantize(source, y, out[rows])

    return run


def plan_csr(
    m: LinearMap, project: RunCsr[np.ndarray], quantize: Quantize[np.ndarray]
) -> RunCsr[np.ndarray]:
    """On the host. Of ``x``, quantising needs only each row's norm."""

    @np.errstate(over="ignore", invalid="ignore")
    def run(x: Csr[np.ndarray], out: np.ndarray) -> None:
        for rows in sparse.row_runs(x, m.out_dim, _HELD):
            part = sparse.trimmed(x[rows])
            part = Csr(part.data.astype(FLOAT32), part.indices, part.indptr, part.shape)
            project(part, y := np.empty((len(part), m.out_dim), FLOAT32))
            quantize(np.sqrt(sparse.squared_norms(part))[:, None], y, out[rows])

    return run
