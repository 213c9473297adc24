"""The rotation. A row goes back and forth between two buffers, a block at a time in registers."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from gpujl import _plans
from gpujl.arrays.dtypes import result_dtype, sum_dtype
from gpujl.backends.cpu import tasks
from gpujl.backends.cpu.butterflies import (
    across,
    inside,
    prefetch_lines,
)
from gpujl.backends.cpu.jit import Bound, Kernel, aligned_copy, helper, inlined, mix, named
from gpujl.backends.cpu.rows import (
    AHEAD,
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
from gpujl.backends.cpu.vectors import I64, VECTOR_BYTES, Vectors
from gpujl.backends.protocol import Run
from gpujl.maps import LinearMap, rotation

ROUND = 18  # Entries of the table for each round.


class Arguments(NamedTuple):
    width: int
    rounds: int
    table: Pointer  # See ``rotation.table``.
    in_order: Pointer  # Where a block's groups lie when they are not dealt.
    factors: Pointer  # For each pattern of a vector's signs, the vector of +-1 / sqrt(block).
    scale: float


def _in_registers(block: int, inverse: bool) -> Any:
    """An intrinsic for H D on one block, or for D H. On one side its groups lie at ``starts``."""

    @intrinsic
    def mix_block(
        _: Any, plain: Any, dealt: Any, starts: Any, signs: Any, factors: Any, ahead: Any
    ) -> Any:
        def emit(b: Any, *values: Any) -> None:
            (straight, base, offsets, bits, table, soon), v = values, Vectors(b, plain.dtype)
            kind, count = plain.dtype, block // v.lanes

            def place(n: int) -> Any:
                offset = b.load(b.gep(offsets, [I64(n * v.lanes // 16)]))
                return b.add(offset, I64(n * v.lanes % 16))

            def signed(x: Any, n: int) -> Any:
                return b.fmul(x, v.signed_factors(table, bits, n * v.lanes))

            prefetch_lines(v, soon, block * v.bits // 24)
            runs = []
            for first in range(0, count, 8):
                numbers = range(first, min(count, first + 8))
                if inverse:
                    run = [v.load(base, place(n), kind) for n in numbers]
                else:
                    run = [signed(v.load(straight, I64(n * v.lanes), kind), n) for n in numbers]
                runs.append(across(v, inside(v, run[:4]) + inside(v, run[4:])))
            for i, column in enumerate(zip(*runs, strict=True)):
                for n, x in zip(range(i, count, 8), across(v, list(column)), strict=True):
                    if inverse:
                        v.store(signed(x, n), straight, I64(n * v.lanes), kind)
                    else:
                        v.store(x, base, place(n), kind)

        return typed(types.void, (plain, dealt, starts, signs, factors, ahead), emit)

    return mix_block


def _in_scalars(block: int, inverse: bool) -> Any:
    """The same for blocks of single columns. It uses the room behind the signs."""

    def mix_block(
        plain: Pointer, dealt: Pointer, starts: Pointer, signs: Pointer, factors: Pointer, _: int
    ) -> None:
        work, bits = pointer_like(plain, address(at(signs, 4))), np.int64(signs[0])
        for i in range(block):
            factor = -factors[0] if bits >> i & 1 else factors[0]
            work[i] = dealt[starts[i]] if inverse else factor * plain[i]
        step = 1
        while step < block:
            for n in range(block // 2):
                i = n + (n & -step)
                work[i], work[i + step] = work[i] + work[i + step], work[i] - work[i + step]
            step *= 2
        for i in range(block):
            if inverse:
                plain[i] = (-factors[0] if bits >> i & 1 else factors[0]) * work[i]
            else:
                dealt[starts[i]] = work[i]

    return inlined(named(mix_block, (block, inverse)))


@cache
def rounds_of(block: int, group: int, inverse: bool) -> Any:
    """``rotate(a, row, room, ahead, pace)``, which returns where in ``room`` the result lies.

    ``row`` is only read, unless it is the start of ``room``, which is ``room_for(width)`` long.
    """
    vector_or_scalar = _in_registers if group > 1 else _in_scalars
    piles, words, mix_block = block // group, -(-block // 64), vector_or_scalar(block, inverse)

    def hash_signs(signs: Pointer, key: np.uint64, number: int) -> None:
        for i in range(words):
            signs[i] = mix(key, np.uint64(number * words + i))

    def deal_end(a: Arguments, starts: Pointer, end: Pointer, dealt: Pointer) -> None:
        """The last block and the ragged rest, which lie in ``end``."""
        first = (a.width // block - 1) * block
        for i in range(0, a.width - first, group):
            number, count = (first + i) // group, min(group, a.width - first - i)
            to = starts[number % piles] + number // piles * group if count == group else first + i
            if count == group and inverse:  # A constant length, so that each copy is inlined.
                copy(at(dealt, to), at(end, i), group)
            elif count == group:
                copy(at(end, i), at(dealt, to), group)
            elif inverse:
                copy(at(dealt, to), at(end, i), count)
            else:
                copy(at(end, i), at(dealt, to), count)

    hash_signs, deal_end = (inlined(named(f, (block, inverse))) for f in (hash_signs, deal_end))

    def rotate(a: Arguments, source: Pointer, room: Pointer, ahead: int, pace: int) -> Pointer:
        blocks, rest, pitch = a.width // block, a.width % block, (a.width + 31) & -16
        target, end = at(room, pitch), at(room, 2 * pitch)
        signs = pointer_to(np.uint64, at(end, 2 * block + 16 & -16))
        for turn in range(a.rounds):
            keys = at(a.table, ROUND * (a.rounds - 1 - turn if inverse else turn))
            starts = pointer_to(np.int64, at(keys, 2))
            plain, dealt = (target, source) if inverse else (source, target)
            if rest and inverse:
                deal_end(a, starts, end, dealt)
            # The block that covers a ragged end counts as one more. Both it and the last whole one
            # are worked on in ``end``.
            for step in range(blocks + (rest > 0)):
                n = blocks - step - (rest == 0) if inverse else step
                here, there, places = at(plain, n * block), at(dealt, n * group), starts
                if rest and n == blocks:
                    here, there, places = at(end, rest), at(end, rest), a.in_order
                    if not inverse:
                        copy(at(plain, n * block), at(end, block), rest)
                elif rest and n == blocks - 1:
                    there, places = end, a.in_order
                    if inverse:
                        copy(at(end, block), at(plain, blocks * block), rest)
                hash_signs(signs, keys[n // blocks], n if n < blocks else 0)
                mix_block(here, there, places, signs, a.factors, ahead)
                ahead += pace
            if rest and not inverse:
                deal_end(a, starts, end, dealt)
            source, target = target, room if address(target) != address(room) else at(room, pitch)
        return source

    return helper(named(rotate, (block, inverse)))


@inlined
def room_for(width: int) -> int:
    return 2 * (width + 32) + 640


@inlined
def prefetching(a: Arguments, x: np.ndarray, block: int) -> tuple[int, int]:
    """How many rows ahead it works, and by how many bytes it advances for each block."""
    row_bytes = x.shape[1] * itemsize(start(x))
    return -(-AHEAD // row_bytes), -(-row_bytes // (a.rounds * -(-a.width // block)))


@cache
def _kernel(block: int, group: int, inverse: bool) -> Kernel:
    rotate = rounds_of(block, group, inverse)

    def rotate_rows(a: Arguments, x: np.ndarray, out: np.ndarray, first: int) -> None:
        spare = allocate(start(x), room_for(a.width))
        room, (rows_ahead, pace) = at(spare, SPARE), prefetching(a, x, block)
        for r in range(x.shape[0]):
            source = pointer_like(room, address(row(x, r)))
            if itemsize(start(x)) == 2 or x.shape[1] < a.width:
                move_row(row(x, r), source := room, x.shape[1], 1.0, None, spare)
                clear(at(room, x.shape[1]), a.width - x.shape[1])
            result = rotate(a, source, room, address(row(x, r + rows_ahead)), pace)
            move_row(result, row(out, r), out.shape[1], a.scale, None, spare)
        release(spare)

    return Kernel(rotate_rows, (block, inverse))


def arguments(m: LinearMap, dtype: np.dtype) -> Arguments:
    s, n = rotation.shape(m), min(8, VECTOR_BYTES // dtype.itemsize)
    factors = (1 - 2 * (np.arange(2**n)[:, None] >> np.arange(n) & 1)) / np.sqrt(s.block)
    table, in_order = rotation.table(m), np.arange(16, dtype=np.int64) * s.group
    factors = _plans.table((s.block, dtype), lambda: aligned_copy(factors.astype(dtype)))
    return Arguments(s.width, len(table), table, in_order, factors, rotation.scale(m))


def plan_rotation(m: LinearMap, given: np.dtype) -> Run[np.ndarray]:
    dtype, (_, block, group) = result_dtype(given), rotation.shape(m)
    kernel = Bound(_kernel(block, group, m.adjoint), dtype, arguments(m, sum_dtype(dtype)))
    return tasks.plan(m, given, tasks.Kernels(kernel), tasks.whole_rows, m.in_dim)
