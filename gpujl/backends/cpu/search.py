"""Scores of packed codes, and the best of them.

Queries become 16-bit integers, which costs about a hundredth of the error of 8-bit codes. A run of
a code's bytes is a vector of 16-bit lanes, and each field of a lane is one vector of levels; a
query's coordinates are put in that order once, so that the codes need no shuffle.
"""

from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpujl._threads import get_num_threads, run_tasks
from gpujl.arrays.layout import spans
from gpujl.backends.cpu.butterflies import case_loop
from gpujl.backends.cpu.jit import Kernel, Packed, aligned_copy, inlined, packed
from gpujl.backends.cpu.rows import (
    SPARE,
    allocate,
    release,
    row,
)
from gpujl.backends.cpu.simd import (
    Pointer,
    address,
    at,
    copy,
    itemsize,
    pointer_like,
    pointer_to,
    prefetch,
    start,
    typed,
)
from gpujl.backends.cpu.vectors import FEATURES, I8, I16, I32, I64, Vectors
from gpujl.maps import codes

_ROWS = 8  # Scored together.
_BYTES = 64 if "+avx512bw" in FEATURES else 32  # In a run.
_LANES = _BYTES // 2
_UNPACKED = 16  # The bits of a level in scratch.
_FEW = 2  # Queries for which unpacking into scratch does not pay.
_TASK = 2**30  # Multiply-adds, at most.
SHORTS, INTS = ir.VectorType(I16, _LANES), ir.VectorType(I32, _LANES // 2)


def _fields(v: Vectors, pointer: Any, offset: Any, bits: int) -> list[Any]:
    b = v.b
    raw = b.load(b.bitcast(b.gep(pointer, [offset]), SHORTS.as_pointer()), align=1)
    shifted = (b.lshr(raw, ir.Constant(SHORTS, [shift] * _LANES)) for shift in range(0, 16, bits))
    return [b.and_(x, ir.Constant(SHORTS, [2**bits - 1] * _LANES)) for x in shifted]


def _pair_products(v: Vectors, a: Any, b: Any) -> Any:
    if "+avx2" in FEATURES:
        name = "avx512.pmaddw.d.512" if _BYTES == 64 else "avx2.pmadd.wd"
        return v.call(f"llvm.x86.{name}", INTS, a, b)
    products = v.b.mul(*(v.b.sext(x, ir.VectorType(I32, 16)) for x in (a, b)))
    return v.b.add(*(v.shuffle(products, products, range(odd, 16, 2)) for odd in (0, 1)))


@intrinsic
def _products(_: Any, rows: Any, step: Any, runs: Any, bits: Any, query: Any, out: Any) -> Any:
    """<levels, query> for 8 rows of so many ``runs``. The sums may wrap around."""

    def emit(b: Any, source: Any, step: Any, runs: Any, size: Any, query: Any, out: Any) -> None:
        v = Vectors(b, types.float32, _ROWS)
        sums = [cgutils.alloca_once_value(b, ir.Constant(INTS, None)) for _ in range(_ROWS)]
        for case in *codes.STEPS, _UNPACKED:
            with case_loop(b, size, case, runs) as n:
                mine = b.bitcast(
                    b.gep(query, [b.mul(n, I64(8 * _BYTES // case))]), SHORTS.as_pointer()
                )
                for r, total in enumerate(sums):
                    offset = b.add(b.mul(step, I64(r)), b.mul(n, I64(_BYTES)))
                    for f, levels in enumerate(_fields(v, source, offset, case)):
                        term = _pair_products(v, levels, b.load(b.gep(mine, [I64(f)]), align=2))
                        b.store(b.add(b.load(total), term), total)
        totals = [b.load(total) for total in sums]
        for bit in 1, 2, 4:  # Each step halves the vectors, and the lanes that a row has in them.
            pairs = zip(totals[::2], totals[1::2], strict=True)
            totals = [b.add(*v.exchange(first, second, bit)) for first, second in pairs]
        eights = (range(i, i + _ROWS) for i in range(0, INTS.count, _ROWS))
        result = reduce(b.add, (v.shuffle(totals[0], totals[0], some) for some in eights))
        b.store(result, b.bitcast(out, result.type.as_pointer()), align=4)

    return typed(types.void, (rows, step, runs, bits, query, out), emit)


@intrinsic
def _unpack(_: Any, code: Any, runs: Any, bits: Any, out: Any) -> Any:
    def emit(b: Any, source: Any, runs: Any, size: Any, target: Any) -> None:
        v, target = Vectors(b, types.float32), b.bitcast(target, SHORTS.as_pointer())
        for case in codes.STEPS:
            with case_loop(b, size, case, runs) as n:
                for f, levels in enumerate(_fields(v, source, b.mul(n, I64(_BYTES)), case)):
                    b.store(levels, b.gep(target, [b.add(b.mul(n, I64(16 // case)), I64(f))]))

    return typed(types.void, (code, runs, bits, out), emit)


@intrinsic
def _finish(_: Any, products: Any, middle: Any, query: Any, rows: Any, worst: Any, out: Any) -> Any:
    """8 scores, from the terms of a query and of 8 rows. Returns 0 if none beats ``worst``."""

    def emit(
        b: Any, products: Any, middle: Any, query: Any, rows: Any, worst: Any, out: Any
    ) -> Any:
        v = Vectors(b, types.float32, _ROWS)
        unit, rest, offset, gain = (v.splat(b.load(b.gep(query, [I64(i)]))) for i in range(4))
        scales, offsets, gains = (v.load(rows, I64(i * _ROWS), types.float32) for i in range(3))
        centred = b.sub(v.load_raw(products, I64(0), I32), v.splat(b.trunc(middle, I32)))
        product = b.fmul(b.fmul(b.fadd(b.sitofp(centred, v.type), rest), unit), scales)
        scores = b.fmul(b.fmul(b.fadd(b.fadd(product, offsets), offset), gain), gains)
        v.store(scores, out, I64(0), types.float32)
        return b.zext(b.bitcast(b.fcmp_unordered("<", scores, v.splat(worst)), I8), I64)

    return typed(types.int64, (products, middle, query, rows, worst, out), emit)


class Arguments(NamedTuple):
    bits: int
    metric: int
    of_squares: float
    of_original: float
    runs: int
    vectors: Pointer  # int16, a query a row.
    sums: Pointer  # int32: each one's sum, times half the levels.
    terms: Pointer  # float32: each one's unit, its part that the sum leaves over, offset and gain.


@inlined
def _rank(score: np.float32, column: int) -> np.uint64:
    """As ``codes.ranks``."""
    bits = np.int64(np.float32(score + np.float32(0)).view(np.int32))
    ordered = np.int64(-1) if score != score else ~bits if score < 0 else bits | 1 << 31
    return np.uint64(ordered << 32 | column)


@inlined
def _score_of(rank: np.uint64) -> np.float32:
    top = np.int64(rank >> np.uint64(32))
    return np.int32(top ^ 1 << 31 if top >> 31 else ~top).view(np.float32)


@inlined
def _replace_worst(heap: Pointer, size: int, key: np.uint64) -> None:
    node = 0
    while 2 * node + 1 < size:
        child = 2 * node + 1
        if child + 1 < size and heap[child + 1] > heap[child]:
            child += 1
        if heap[child] <= key:
            break
        heap[node], node = heap[child], child
    heap[node] = key


@Kernel
def _scan(a: Arguments, rows: np.ndarray, out: np.ndarray, first: int) -> None:
    """``out`` has a row for each query: its float32 scores, or a heap of uint64 ranks."""
    count, size, queries = rows.shape[0], rows.shape[1], out.shape[0]
    length, pitch = a.runs * 8 * _BYTES // a.bits, max(size, a.runs * _BYTES)
    spare = allocate(a.terms, 4 * length + 2 * pitch + queries)
    products, scores, floats = pointer_to(np.int32, spare), at(spare, 8), at(spare, 16)
    scales, offsets, gains = at(spare, 24), at(spare, 32), at(spare, 40)
    unpacked = pointer_to(np.uint8, at(spare, SPARE))
    padded, worst = at(unpacked, 2 * _ROWS * length), at(spare, SPARE + 4 * length + 2 * pitch)
    for q in range(queries):
        worst[q] = np.nan
    for top in range(0, count, _ROWS):
        source, step, height = row(rows, top), rows.strides[0], min(_ROWS, count - top)
        if top + _ROWS + 4 > count:  # The last run of a code may read up to 51 bytes beyond it.
            source, step = padded, pitch
            for r in range(_ROWS):
                copy(row(rows, top + min(r, height - 1)), at(padded, r * pitch), size)
        for i in range(0, _ROWS * size, 64):
            prefetch(address(source) + 2 * _ROWS * step + i)
        for r in range(_ROWS):
            copy(at(source, r * step + size - 12), pointer_to(np.uint8, floats), 12)
            scales[r], offsets[r] = floats[1], a.of_squares * floats[0] + a.of_original * floats[2]
            gain = 1 / np.sqrt(floats[2]) if a.metric == 2 else 1
            gains[r] = 0 if a.metric and floats[2] == 0 else gain
        runs, bits = a.runs, a.bits
        if queries > _FEW:
            for r in range(_ROWS):
                _unpack(at(source, r * step), runs, bits, at(unpacked, 2 * r * length))
            source, step, runs, bits = unpacked, 2 * length, length // _LANES, _UNPACKED
        for q in range(queries):
            _products(source, step, runs, bits, at(a.vectors, q * length), products)
            if _finish(products, a.sums[q], at(a.terms, 4 * q), scales, worst[q], scores) == 0:
                continue
            if itemsize(start(out)) == 4:
                copy(scores, at(pointer_like(scores, address(row(out, q))), top), height)
                continue
            heap = pointer_to(np.uint64, row(out, q))
            for r in range(height):
                key = _rank(scores[r], first + top + r)
                if key < heap[0]:
                    _replace_worst(heap, out.shape[1], key)
            worst[q] = _score_of(heap[0])
    release(spare)


@cache
def _order(bits: int, width: int) -> np.ndarray:
    """The coordinate of each run, field and lane, or ``width`` beyond the last."""
    each = 8 // bits
    run, field, lane = np.ogrid[: -(-width * bits // (8 * _BYTES)), : 2 * each, :_LANES]
    byte = _BYTES * run + 2 * lane + field // each
    return np.minimum(byte * each + each - 1 - field % each, width).ravel()


@np.errstate(all="ignore")
def _arguments(queries: codes.Queries) -> Packed:
    (count, width), half = queries.vectors.shape, 2 ** (queries.bits - 1)
    # The unit lets a coordinate fit 16 bits, and the product with any code fit 32.
    sizes = np.abs(queries.vectors)
    unit = np.maximum(sizes.max(axis=1) / 32767, sizes.sum(axis=1) * (half / 2**30))
    whole = np.zeros((count, width + 1), np.int16)
    whole[:, :width] = np.rint(queries.vectors / np.where(unit > 0, unit, 1)[:, None])
    sums, order = whole.sum(axis=1, dtype=np.int64), _order(queries.bits, width)
    terms = np.empty((count, 4), np.float32)
    terms[:, 0], terms[:, 1], terms[:, 2:] = unit * queries.weights[0], sums / 2, queries.terms
    tables = aligned_copy(whole.take(order, axis=1)), (sums * half).astype(np.int32), terms
    runs = len(order) * queries.bits // (8 * _BYTES)
    return packed(Arguments(queries.bits, queries.metric, *queries.weights[1:], runs, *tables))


def _parts(queries: codes.Queries, rows: int) -> list[slice]:
    work = rows * queries.vectors.size
    count = 1 if work < 2**22 else -(-work // (_TASK * get_num_threads())) * get_num_threads()
    return list(spans(rows, -(-rows // count)))


def scores(queries: codes.Queries, rows: np.ndarray, out: np.ndarray) -> None:
    a = _arguments(queries)
    run_tasks(
        lambda part: _scan(a, np.ascontiguousarray(rows[part]), out[:, part], 0),
        _parts(queries, len(rows)),
    )


def best(queries: codes.Queries, rows: np.ndarray, count: int) -> np.ndarray:
    a, heaps = _arguments(queries), []

    def work(part: slice) -> None:
        shape = len(queries.vectors), min(count, part.stop - part.start)
        heaps.append(heap := np.full(shape, 2**64 - 1, np.uint64))
        _scan(a, np.ascontiguousarray(rows[part]), heap, part.start)

    run_tasks(work, _parts(queries, len(rows)))
    return np.hstack(heaps)
