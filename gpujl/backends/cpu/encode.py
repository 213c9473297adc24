"""Rows to codes. Sums run in 16 lanes on every CPU, so that all give the same bytes."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpujl import _plans
from gpujl._threads import run_tasks
from gpujl.arrays.dtypes import FLOAT32, result_dtype
from gpujl.backends.cpu import rotation as rotating
from gpujl.backends.cpu import tasks
from gpujl.backends.cpu.butterflies import (
    case_loop,
)
from gpujl.backends.cpu.jit import Bound, Kernel, helper, inlined, packed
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
from gpujl.backends.cpu.vectors import I8, I16, I32, I64, Vectors
from gpujl.backends.protocol import Run
from gpujl.maps import LinearMap, codes, rotation

_LANES = 16
F32 = types.float32


def _vectors(b: Any) -> Vectors:
    return Vectors(b, F32, _LANES)


def _total(v: Vectors, sums: Any) -> Any:
    vector = v.b.load(sums)
    for step in 8, 4, 2, 1:
        vector = v.b.fadd(vector, v.shuffle(vector, vector, [i ^ step for i in range(_LANES)]))
    return v.b.extract_element(vector, I32(0))


def _add_product(v: Vectors, sums: Any, a: Any, b: Any) -> None:
    v.b.store(v.b.fadd(v.b.load(sums), v.b.fmul(a, b)), sums)


@intrinsic
def _squares(_: Any, y: Any, vectors: Any, scale: Any, centre: Any) -> Any:
    """The sum of squares. With a centre, y first becomes ``scale * y - centre``."""

    def emit(b: Any, values: Any, count: Any, factor: Any, middle: Any) -> Any:
        v = _vectors(b)
        sums = cgutils.alloca_once_value(b, v.constant(0.0, v.scalar))
        with cgutils.for_range(b, count) as loop:
            x = v.load(values, i := b.mul(loop.index, I64(_LANES)), F32)
            if centre != types.none:
                x = b.fsub(b.fmul(x, v.splat(factor)), v.load(middle, i, F32))
                v.store(x, values, i, F32)
            _add_product(v, sums, x, x)
        return _total(v, sums)

    return typed(F32, (y, vectors, F32, centre), emit)


def _packed_levels(v: Vectors, levels: Any, bits: int) -> Any:
    b = v.b
    if bits == 1:
        ones = b.icmp_signed(">", levels, v.constant(0))
        return b.bitcast(v.shuffle(ones, ones, [i ^ 7 for i in range(_LANES)]), I16)
    levels = b.trunc(levels, v.of(I8))
    while bits < 8:  # Each pair of bytes becomes one.
        pairs = b.bitcast(levels, kind := ir.VectorType(I16, levels.type.count // 2))
        first, second = (ir.Constant(kind, [shift] * kind.count) for shift in (bits, 8))
        joined = b.or_(b.shl(pairs, first), b.lshr(pairs, second))
        levels, bits = b.trunc(joined, ir.VectorType(I8, kind.count)), 2 * bits
    return levels


@intrinsic
def _round_and_pack(_: Any, r: Any, vectors: Any, inverse: Any, bits: Any, payload: Any) -> Any:
    """Writes the levels of ``r * inverse``, and returns <r, z>."""

    def emit(b: Any, values: Any, count: Any, factor: Any, size: Any, target: Any) -> Any:
        v = _vectors(b)
        sums = cgutils.alloca_once_value(b, v.constant(0.0, v.scalar))
        for case in codes.STEPS:
            with case_loop(b, size, case, count) as n:
                x, half = v.load(values, b.mul(n, I64(_LANES)), F32), 2 ** (case - 1)
                steps = b.fmul(x, v.splat(factor))
                for test, bound in (">", 1.0 - half), ("<", float(half)):
                    limit = v.constant(bound, v.scalar)
                    steps = b.select(b.fcmp_ordered(test, steps, limit), steps, limit)
                steps = v.call(f"llvm.ceil.v{_LANES}f32", v.type, steps)
                _add_product(v, sums, x, b.fsub(steps, v.constant(0.5, v.scalar)))
                levels = b.add(b.fptosi(steps, v.of(I32)), v.constant(half - 1))
                done = _packed_levels(v, levels, case)
                place = b.gep(target, [b.mul(n, I64(2 * case))])
                b.store(done, b.bitcast(place, done.type.as_pointer()), align=1)
        return _total(v, sums)

    return typed(F32, (r, vectors, F32, bits, payload), emit)


class Grid(NamedTuple):
    width: int
    bits: int
    step: float
    centre: Pointer


@inlined
def _sum_of_squares(y: Pointer, width: int) -> np.float32:
    clear(at(y, width), _LANES)
    return _squares(y, (width + _LANES - 1) // _LANES, 1.0, None)


@helper
def _write_code(
    g: Grid, y: Pointer, scale: float, original: np.float32, room: Pointer, code: Pointer
) -> None:
    """``y`` is overwritten, to a vector beyond its end. ``room`` has a byte for each value."""
    vectors, size = (g.width + _LANES - 1) // _LANES, (g.width * g.bits + 7) // 8
    clear(at(y, g.width), _LANES)
    squares, gain = _squares(y, vectors, scale, g.centre), np.float32(0)
    if not (squares < np.inf and original < np.inf):
        squares = gain = original = np.float32(np.nan)
    if squares > 0:
        inverse = 1 / (np.sqrt(np.float64(squares) / g.width) * g.step)
        payload = pointer_to(np.uint8, room)
        gain = squares / _round_and_pack(y, vectors, inverse, g.bits, payload)
        payload[size - 1] &= 255 << (8 * size - g.width * g.bits)
        copy(payload, code, size)
    else:
        clear(code, size)
    room[0], room[1], room[2] = squares, gain, original
    copy(pointer_to(np.uint8, room), at(code, size), 12)


@Kernel
def _quantize(g: Grid, x: np.ndarray, out: np.ndarray, y: np.ndarray) -> None:
    size = (max(x.shape[1], g.width) + 31) & -16
    spare = allocate(start(y), 2 * size)
    values = at(spare, SPARE)
    for r in range(y.shape[0]):
        copy(row(x, r), values, x.shape[1])
        original = _sum_of_squares(values, x.shape[1])
        copy(row(y, r), values, g.width)
        _write_code(g, values, 1.0, original, at(values, size), row(out, r))
    release(spare)


class Fused(NamedTuple):
    rotation: rotating.Arguments
    grid: Grid


@cache
def _fused(block: int, group: int) -> Kernel:
    rotate = rotating.rounds_of(block, group, False)
    room_for, prefetching = rotating.room_for, rotating.prefetching

    def encode(both: Fused, x: np.ndarray, out: np.ndarray, first: int) -> None:
        a, g = both
        spare = allocate(start(x), room_for(a.width) + a.width // 4 + 16)
        room, (rows_ahead, pace) = at(spare, SPARE), prefetching(a, x, block)
        for r in range(x.shape[0]):
            source = pointer_like(room, address(row(x, r)))
            if itemsize(start(x)) == 2:
                move_row(row(x, r), source := room, a.width, 1.0, None, spare)
            y = rotate(a, source, room, address(row(x, r + rows_ahead)), pace)
            original = _sum_of_squares(y, a.width)  # A rotation keeps the norm.
            _write_code(g, y, a.scale, original, at(room, room_for(a.width)), row(out, r))
        release(spare)

    return Kernel(encode, (block,))


def _grid(m: LinearMap) -> Grid:
    assert m.coding
    centre = _plans.kept(codes.centre(m.coding, m.out_dim))
    return Grid(m.out_dim, m.coding.bits, codes.STEPS[m.coding.bits], centre)


def plan_quantize(m: LinearMap) -> Callable[[np.ndarray, np.ndarray, np.ndarray], None]:
    grid = packed(_grid(m))

    def run(x: np.ndarray, y: np.ndarray, out: np.ndarray) -> None:
        parts = tasks.row_tasks(len(y), x.shape[1] + m.out_dim)
        run_tasks(lambda rows: _quantize(grid, x[rows], out[rows], y[rows]), parts)

    return run


def plan_fused_encode(m: LinearMap, given: np.dtype) -> Run[np.ndarray] | None:
    if m.method != "rotation":
        return None
    dtype, (_, block, group) = result_dtype(given), rotation.shape(m)
    dtype = dtype if dtype.itemsize == 2 else FLOAT32
    kernel = Bound(_fused(block, group), dtype, Fused(rotating.arguments(m, FLOAT32), _grid(m)))
    return tasks.plan(m, given, tasks.Kernels(kernel), tasks.whole_rows, m.in_dim)
