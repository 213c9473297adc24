"""The ``reference`` back end: each map as its formula, in plain NumPy and float64."""

from collections.abc import Callable

import numpy as np

from gpujl import _random
from gpujl.arrays import Csr, sparse
from gpujl.arrays.dtypes import FLOAT64
from gpujl.arrays.layout import CHUNK, spans
from gpujl.backends import dense as products
from gpujl.backends.protocol import Run, RunCsr, no_kernel
from gpujl.maps import LinearMap, codes, dense, fjlt, fwht, rotation, signs, sparse_jl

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


def plan_rotation(m: LinearMap, given: np.dtype) -> Run[np.ndarray]:
    s = rotation.shape(m)
    whole, grouped = slice(s.blocks * s.block), slice(s.groups * s.group)

    def mixed(x: np.ndarray) -> np.ndarray:
        return _h(x.reshape(-1, s.block)).reshape(x.shape) / np.sqrt(s.block)

    def steps(one: rotation.Round) -> list[tuple[slice, np.ndarray]]:
        """The columns of each product by H, and their signs."""
        end = slice(-s.block, None), _random.signs(one.end_key, np.arange(s.block))
        return [(whole, _random.signs(one.key, np.arange(whole.stop))), *[end] * s.ragged]

    def places(one: rotation.Round) -> np.ndarray:
        return (rotation.dealt(s, one)[:, None] * s.group + np.arange(s.group)).ravel()

    def forward(x: np.ndarray) -> np.ndarray:
        for one in rotation.rounds(m):
            for columns, flips in steps(one):
                x[:, columns] = mixed(flips * x[:, columns])
            x[:, places(one)] = x[:, grouped].copy()
        return rotation.scale(m) * x[:, : m.out_dim]

    def adjoint(y: np.ndarray) -> np.ndarray:
        x = np.pad(rotation.scale(m) * y, ((0, 0), (0, m.in_dim - m.out_dim)))
        for one in reversed(rotation.rounds(m)):
            x[:, grouped] = x[:, places(one)]
            for columns, flips in reversed(steps(one)):
                x[:, columns] = flips * mixed(x[:, columns])
        return x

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


ALGEBRA = products.host_algebra(_dense_entries, FLOAT64)


def plan_dense(m: LinearMap, given: np.dtype) -> Run[np.ndarray]:
    return products.plan(ALGEBRA, m, given)


def plan_dense_csr(m: LinearMap, given: np.dtype) -> RunCsr[np.ndarray]:
    return products.plan_csr_on_host(ALGEBRA, m, given)


plan_fused_encode = plan_fjlt_csr = no_kernel


def plan_quantize(m: LinearMap) -> Callable[[np.ndarray, np.ndarray, np.ndarray], None]:
    assert m.coding
    bits, centre = m.coding.bits, codes.centre(m.coding, m.out_dim)[: m.out_dim]

    @np.errstate(all="ignore")
    def run(x: np.ndarray, y: np.ndarray, out: np.ndarray) -> None:
        r, half = y.astype(float) - centre, 2 ** (bits - 1)
        squares, original = (np.sum(np.square(v, dtype=float), axis=1).astype("f") for v in (r, x))
        finite = np.isfinite(squares) & np.isfinite(original)
        step, coded = np.sqrt(squares / m.out_dim) * codes.STEPS[bits], finite & (squares > 0)
        z = np.clip(np.ceil(r / step[:, None]), 1 - half, half) - 0.5
        scale = np.where(coded, squares / np.sum(r * z, axis=1), 0)
        floats = np.where(finite, [squares, scale, original], np.nan).T
        out[:, :-12] = codes.pack(np.where(coded[:, None], z + half - 0.5, 0), bits)
        out[:, -12:] = np.ascontiguousarray(floats, codes.FLOATS).view(np.uint8)

    return run


@_quiet
def scores(queries: codes.Queries, rows: np.ndarray, out: np.ndarray) -> None:
    (a, b, c), vectors = queries.weights, queries.vectors.astype(float)
    for some in spans(len(rows), CHUNK // vectors.shape[1]):
        squares, scale, original = codes.floats(rows[some]).T
        products = vectors @ codes.grid_points(rows[some], queries.bits, vectors.shape[1]).T
        sums = a * scale * products + b * squares + c * original + queries.terms[:, :1]
        out[:, some] = sums * queries.terms[:, 1:] * codes.row_gain(queries.metric, original)


def best(queries: codes.Queries, rows: np.ndarray, count: int) -> np.ndarray:
    scores(queries, rows, found := np.empty((len(queries.vectors), len(rows)), np.float32))
    return codes.least(codes.ranks(found), count)
