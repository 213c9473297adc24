"""Sparse JL a row at a time, as CSR rows need it: hash some columns, then add their entries."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpujl import _plans
from gpujl._random import GOLDEN
from gpujl.arrays import Csr
from gpujl.arrays.dtypes import sum_dtype
from gpujl.backends.cpu import tasks
from gpujl.backends.cpu.densify import plain_parts
from gpujl.backends.cpu.jit import Kernel, inlined, packed
from gpujl.backends.cpu.rows import (
    SPARE,
    allocate,
    move_row,
    release,
    row,
)
from gpujl.backends.cpu.simd import (
    Pointer,
    address,
    at,
    clear,
    copy,
    itemsize,
    pointer_like,
    pointer_to,
    start,
    typed,
)
from gpujl.backends.cpu.vectors import I32, I64, Vectors
from gpujl.backends.protocol import RunCsr
from gpujl.maps import LinearMap, sparse_jl

TILE = 16  # Columns hashed together. Their entries lie block by block, then column by column.


@intrinsic
def hash_tile(
    _: Any, blocks: Any, nnz: Any, columns: Any, values: Any, places: Any, terms: Any
) -> Any:
    """For each block and column: the row of the column's entry, and its value with that sign.

    ``columns`` points at their numbers, or is the first of a run, which saves a multiplication.
    """

    def emit(b: Any, table: Any, nnz: Any, where: Any, source: Any, rows: Any, target: Any) -> None:
        v = Vectors(b, values.dtype)
        whole, half = ir.IntType(v.bits), v.constant(32, I64)
        for j in map(I64, range(0, TILE, v.lanes)):
            if isinstance(columns, types.Integer):
                offsets = v.offsets(
                    ir.Constant(v.of(I64), list(range(j.constant, j.constant + v.lanes)))
                )
                skipped = b.mul(where, I64(int(GOLDEN)))
            else:
                index = b.zext(v.load_raw(where, j, ir.IntType(columns.dtype.bitwidth)), v.of(I64))
                offsets, skipped = v.offsets(index), I64(0)
            value = v.load(source, j, values.dtype)
            with cgutils.for_range(b, nnz) as loop:
                block = b.gep(table, [b.mul(loop.index, I64(3))])
                key, low, size = (b.load(b.gep(block, [I64(i)])) for i in range(3))
                bits, t = (
                    v.scrambled(b.add(v.splat(b.add(key, skipped)), offsets)),
                    b.add(b.mul(loop.index, I64(TILE)), j),
                )
                size = b.and_(v.splat(size), v.constant(2**32 - 1, I64))
                place = b.trunc(b.lshr(b.mul(b.lshr(bits, half), size), half), v.of(I32))
                place = b.add(place, v.splat(b.trunc(low, I32)))
                b.store(place, b.bitcast(b.gep(rows, [t]), place.type.as_pointer()), align=1)
                sign = b.shl(b.trunc(bits, v.of(whole)), v.constant(v.bits - 1, whole))
                v.store(v.xor_sign(value, sign), target, t, values.dtype)

    return typed(types.void, (blocks, nnz, columns, values, places, terms), emit)


@intrinsic
def _add_column(_: Any, terms: Any, places: Any, sums: Any) -> Any:
    """A column's entries in 8 blocks. They never collide, so all loads go before all stores."""

    def emit(b: Any, source: Any, places: Any, target: Any) -> None:
        slots = [[I64(s * TILE)] for s in range(8)]
        totals = [b.gep(target, [b.zext(b.load(b.gep(places, t)), I64)]) for t in slots]
        pairs = zip(totals, slots, strict=True)
        results = [b.fadd(b.load(total), b.load(b.gep(source, t))) for total, t in pairs]
        for result, total in zip(results, totals, strict=True):
            b.store(result, total)

    return typed(types.void, (terms, places, sums), emit)


@inlined
def _add_tile(terms: Pointer, places: Pointer, nnz: int, count: int, sums: Pointer) -> None:
    """The entries of a tile's first ``count`` columns."""
    eights = (nnz & -8) * TILE
    for block in range(0, eights, 8 * TILE):
        for t in range(block, block + count):
            _add_column(at(terms, t), at(places, t), sums)
    for block in range(eights, nnz * TILE, TILE):
        for t in range(block, block + count):
            sums[places[t]] += terms[t]


class Matrix(NamedTuple):
    scale: float
    nnz: int
    blocks: Pointer


def matrix(m: LinearMap) -> Matrix:
    return Matrix(sparse_jl.scale(m), sparse_jl.nnz(m), _plans.kept(sparse_jl.blocks(m)))


@inlined
def _room(a: Matrix, out: np.ndarray) -> tuple[Pointer, Pointer, Pointer, Pointer, Pointer]:
    """Scratch; in it a tile's columns, places and terms, and a row's sums."""
    spare = allocate(start(out), (2 + 2 * a.nnz) * TILE + out.shape[1])
    places, terms = at(spare, SPARE + 2 * TILE), at(spare, SPARE + (2 + a.nnz) * TILE)
    clear(at(spare, SPARE), 2 * TILE)
    return spare, at(spare, SPARE), pointer_to(np.uint32, places), terms, at(terms, a.nnz * TILE)


@Kernel
def _sparse_rows(
    a: Matrix, indices: np.ndarray, out: np.ndarray, data: np.ndarray, indptr: np.ndarray
) -> None:
    spare, columns, places, terms, sums = _room(a, out)
    last = pointer_like(start(indices), address(columns))
    for r in range(out.shape[0]):
        clear(sums, out.shape[1])
        for first in range(indptr[r], indptr[r + 1], TILE):
            count = min(TILE, indptr[r + 1] - first)
            where, values = at(start(indices), first), at(start(data), first)
            if first + TILE > len(data):  # Elsewhere a short tile may read on into the next row.
                copy(where, last, count)
                copy(values, spare, count)
                where, values = last, spare
            hash_tile(a.blocks, a.nnz, where, values, places, terms)
            _add_tile(terms, places, a.nnz, count, sums)
        move_row(sums, row(out, r), out.shape[1], a.scale, None, spare)
    release(spare)


@Kernel
def dense_rows(a: Matrix, x: np.ndarray, out: np.ndarray, first: int) -> None:
    spare, values, places, terms, sums = _room(a, out)
    for r in range(x.shape[0]):
        clear(sums, out.shape[1])
        for column in range(0, x.shape[1], TILE):
            count = min(TILE, x.shape[1] - column)
            source = pointer_like(values, address(at(row(x, r), column)))
            if count < TILE or itemsize(start(x)) == 2:
                move_row(at(row(x, r), column), source := values, count, 1.0, None, spare)
            hash_tile(a.blocks, a.nnz, first + column, source, places, terms)
            _add_tile(terms, places, a.nnz, count, sums)
        move_row(sums, row(out, r), out.shape[1], a.scale, None, spare)
    release(spare)


def plan_by_entries(m: LinearMap, dtype: np.dtype) -> RunCsr[np.ndarray]:
    """On one thread."""
    arguments = packed(matrix(m))

    def run(x: Csr[np.ndarray], out: np.ndarray) -> None:
        data, indices, indptr = plain_parts(x, sum_dtype(dtype))
        target = out if tasks.ready(out, dtype) else np.empty(out.shape, dtype)
        _sparse_rows(arguments, indices, target, data, indptr)
        if target is not out:
            tasks.assign(out, target)

    return run
