"""The ``reference`` back end: each map as its formula, in plain NumPy and float64."""

from collections.abc import Callable

import numpy as np

from gpujl import _random
from gpujl.arrays import Csr, sparse
from gpujl.arrays.dtypes import FLOAT64
from gpujl.arrays.layout import CHUNK, spans
from gpujl.backends import dense as products
from gpujl.backends.protocol import Run, RunCsr
from gpujl.maps import LinearMap, dense, fjlt, fwht, signs, sparse_jl

_quiet = np.errstate(over="ignore", invalid="ignore")  # NaN and inf are data, not faults.


def _h(x: np.ndarray) -> np.ndarray:
    """H x for each row, where H_2n = [[H_n, H_n], [H_n, -H_n]]."""
    rows, width = x.shape
    for level in range(width.bit_length() - 1):
        a, b = np.moveaxis(x.reshape(rows, -1, 2, 1 << level), 2, 0)
        x = np.stack([a + b, a - b], axis=2)
    return x.reshape(rows, width)


def _d(m: LinearMap, x: np.ndarray) -> np.ndarray:
    """D x for each row."""
    return x if m.seed is None else x * _random.signs(signs.key(m), np.arange(x.shape[1]))


def _in_batches(m: LinearMap, formula: Callable[[np.ndarray], np.ndarray]) -> Run[np.ndarray]:
    @_quiet
    def run(x: np.ndarray, out: np.ndarray) -> None:
        for rows in spans(len(x), CHUNK // max(m.in_dim, m.out_dim)):
            out[rows] = formula(x[rows].astype(np.float64))

    return run


def plan_signs(m: LinearMap, given: np.dtype) -> Run[np.ndarray]:
    return _in_batches(m, lambda x: _d(m, x))


def plan_fwht(m: LinearMap, given: np.dtype) -> Run[np.ndarray]:
    return _in_batches(m, lambda x: fwht.scale(m) * _h(_d(m, x)))


def plan_fjlt(m: LinearMap, given: np.dtype) -> Run[np.ndarray]:
    (columns, weights), points = fjlt.samples(m), 2 ** fwht.bits(m)

    def forward(x: np.ndarray) -> np.ndarray:
        mixed = _h(np.pad(_d(m, x), ((0, 0), (0, points - m.in_dim))))
        return fjlt.scale(m) * (weights * mixed[:, columns]).sum(axis=1)

    def adjoint(y: np.ndarray) -> np.ndarray:
        spread = np.zeros((len(y), points))
        spread[:, columns] = weights * y[:, None, :]
        return fjlt.scale(m) * _d(m, _h(spread)[:, : m.in_dim])

    return _in_batches(m, adjoint if m.adjoint else forward)


def plan_sparse_jl(m: LinearMap, given: np.dtype) -> Run[np.ndarray]:
    def forward(x: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(x), m.out_dim))
        for place, sign in sparse_jl.entries(m, np.arange(m.in_dim)):
            np.add.at(sums.T, place, (sign * x).T)
        return sparse_jl.scale(m) * sums

    def adjoint(y: np.ndarray) -> np.ndarray:
        entries = sparse_jl.entries(m, np.arange(m.in_dim))
        return sparse_jl.scale(m) * np.asarray(sum(sign * y[:, place] for place, sign in entries))

    return _in_batches(m, adjoint if m.adjoint else forward)


def plan_sparse_jl_csr(m: LinearMap, given: np.dtype) -> RunCsr[np.ndarray]:
    @_quiet
    def run(x: Csr[np.ndarray], out: np.ndarray) -> None:
        x, sums = sparse.trimmed(x), np.zeros(out.shape)
        for place, sign in sparse_jl.entries(m, x.indices):
            np.add.at(sums, (sparse.entry_rows(x), place), sign * x.data.astype(np.float64))
        out[...] = sparse_jl.scale(m) * sums

    return run


@_quiet
def densify(x: Csr[np.ndarray], dtype: np.dtype) -> np.ndarray:
    x, rows = sparse.trimmed(x), np.zeros((len(x), x.shape[-1]), dtype)
    np.add.at(rows, (sparse.entry_rows(x), x.indices), x.data)
    return rows


def _dense_entries(m: LinearMap, columns: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The given columns of G, one a row."""
    bits = _random.word(_random.word(dense.key(m), columns)[:, None], np.arange(m.out_dim))
    u, v = ((bits >> 32) + 0.5) / 2**32, ((bits & 0xFFFFFFFF) + 0.5) / 2**32
    if m.method == "rademacher":
        entries = np.where(u < 0.5, 1, -1)
    elif m.method == "achlioptas":
        entries = np.array([1, -1, 0, 0, 0, 0])[(bits >> 32) * 6 >> 32]
    else:
        entries = np.sqrt(-2 * np.log(u)) * np.sin(np.pi * (v - 0.5))
    return entries.astype(dtype)


_ALGEBRA = products.host_algebra(_dense_entries, FLOAT64)


def plan_dense(m: LinearMap, given: np.dtype) -> Run[np.ndarray]:
    return products.plan(_ALGEBRA, m, given)


def plan_dense_csr(m: LinearMap, given: np.dtype) -> RunCsr[np.ndarray]:
    return products.plan_csr_on_host(_ALGEBRA, m, given)
