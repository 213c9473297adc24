"""The ``reference`` back end: each operator as its formula, in plain NumPy and float64."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from gpujl import _random
from gpujl.backends import blocks
from gpujl.backends.arrays import CHUNK, Csr, spans
from gpujl.backends.operators import Dense, Hadamard, Hashed, Operator, Sampled, Signs

_quiet = np.errstate(over="ignore", invalid="ignore")  # NaN and inf are data, not faults.


def _h(x: np.ndarray) -> np.ndarray:
    """H x for each row, where H_2n = [[H_n, H_n], [H_n, -H_n]]."""
    rows, width = x.shape
    for level in range(width.bit_length() - 1):
        a, b = np.moveaxis(x.reshape(rows, -1, 2, 1 << level), 2, 0)
        x = np.stack([a + b, a - b], axis=2)
    return x.reshape(rows, width)


def _d(key: np.uint64 | None, x: np.ndarray) -> np.ndarray:
    """D x for each row."""
    return x if key is None else x * _random.signs(key, np.arange(x.shape[1]))


def _batches(op: Operator, x: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    for rows in spans(len(x), CHUNK // max(op.in_dim, op.out_dim)):
        yield rows, x[rows].astype(np.float64)


@_quiet
def signs(op: Signs, x: np.ndarray, out: np.ndarray) -> None:
    for rows, batch in _batches(op, x):
        out[rows] = _d(op.key, batch)


@_quiet
def hadamard(op: Hadamard, x: np.ndarray, out: np.ndarray) -> None:
    for rows, batch in _batches(op, x):
        out[rows] = op.scale * _h(_d(op.key, batch))


@_quiet
def sampled(op: Sampled, x: np.ndarray, out: np.ndarray) -> None:
    for rows, batch in _batches(op, x):
        mixed = _h(np.pad(_d(op.key, batch), ((0, 0), (0, 2**op.bits - op.in_dim))))
        terms = (w * mixed[:, c] for w, c in zip(op.weights, op.columns, strict=True))
        out[rows] = op.scale * sum(terms)


@_quiet
def sampled_adjoint(op: Sampled, y: np.ndarray, out: np.ndarray) -> None:
    for rows, batch in _batches(op, y):
        spread = np.zeros((len(batch), 2**op.bits))
        spread[:, op.columns] = op.weights * batch[:, None, :]
        out[rows] = op.scale * _d(op.key, _h(spread)[:, : op.in_dim])


def hashed_entries(op: Hashed, columns: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each block: the row and the sign of every column's entry."""
    for key, first, size in op.blocks:
        bits = _random.word(key, columns)
        yield (first + ((bits >> 32) * size >> 32)).astype(np.int64), 1.0 - 2.0 * (bits & 1)


@_quiet
def hashed(op: Hashed, x: np.ndarray, out: np.ndarray) -> None:
    for rows, batch in _batches(op, x):
        sums = np.zeros((len(batch), op.out_dim))
        for place, sign in hashed_entries(op, np.arange(op.in_dim)):
            np.add.at(sums.T, place, (sign * batch).T)
        out[rows] = op.scale * sums


@_quiet
def hashed_adjoint(op: Hashed, y: np.ndarray, out: np.ndarray) -> None:
    for rows, batch in _batches(op, y):
        entries = hashed_entries(op, np.arange(op.in_dim))
        out[rows] = op.scale * sum(sign * batch[:, place] for place, sign in entries)


@_quiet
def hashed_csr(op: Hashed, x: Csr, out: np.ndarray) -> None:
    x, sums = x.trimmed(), np.zeros(out.shape)
    for place, sign in hashed_entries(op, x.indices):
        np.add.at(sums, (x.entry_rows(), place), sign * x.data.astype(np.float64))
    out[...] = op.scale * sums


def dense_entries(op: Dense, columns: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The given columns of G, one a row."""
    bits = _random.word(_random.word(op.key, columns)[:, None], np.arange(op.out_dim))
    u, v = ((bits >> 32) + 0.5) / 2**32, ((bits & 0xFFFFFFFF) + 0.5) / 2**32
    if op.distribution == "gaussian":
        entries = np.sqrt(-2 * np.log(u)) * np.sin(np.pi * (v - 0.5))
    elif op.distribution == "rademacher":
        entries = np.where(u < 0.5, 1, -1)
    else:
        entries = np.array([1, -1, 0, 0, 0, 0])[(bits >> 32) * 6 >> 32]
    return entries.astype(dtype)


_SPACE = blocks.host_space(dense_entries, np.float64)
dense = dense_adjoint = partial(blocks.multiply, _SPACE)
dense_csr = partial(blocks.multiply_csr, _SPACE)
