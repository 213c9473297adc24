"""Kernels that add a batch of updates to a sketch's counters.

Threads share out the counters, and each meets the keys in order: the bits never vary.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpujl._random import word
from gpujl._threads import run_tasks
from gpujl.arrays.layout import spans
from gpujl.backends.cpu import tasks
from gpujl.backends.cpu.elementary import exp, gaussian, log, sinpi, uniforms
from gpujl.backends.cpu.jit import Kernel, inlined, mix, packed
from gpujl.backends.cpu.rows import allocate, release
from gpujl.backends.cpu.simd import Pointer, at, pointer_to, prefer_wide_vectors, start, typed
from gpujl.backends.cpu.vectors import I64, Vectors

_MODULUS = np.uint64(0b11011)  # GF(2^64) is taken modulo x^64 + x^4 + x^3 + x + 1.
_ZERO, _ONE, _TOP = np.uint64(0), np.uint64(1), np.uint64(63)
_KEYS = 2**15  # Handled at a time, so that they stay in cache and Ctrl-C is heard.


@inlined
def _stable(bits: np.uint64, p: float) -> float:
    """Chambers, Mallows and Stuck's formula, with the angle pi t and the exponential -log(u)."""
    u, t = uniforms(bits)
    a = abs(t)
    ratio = sinpi(0.5 - abs(1 - p) * a) / -log(u)
    size = sinpi(min(p * a, 1 - p * a)) * exp(
        ((1 - p) * log(ratio) - log(sinpi(0.5 - a))) * (1 / p)
    )
    return size if t > 0 else -size


class Law(NamedTuple):
    key: np.uint64
    p: float  # 0 for the standard normal.


@Kernel
def _add_random(
    law: Law, keys: np.ndarray, deltas: np.ndarray, counters: np.ndarray, first: int
) -> None:
    prefer_wide_vectors()
    sums = start(counters)
    for n in range(len(keys)):
        mine, delta = mix(law.key, keys[n]), deltas[n]
        if law.p == 0:
            for i in range(len(counters)):
                sums[i] += delta * gaussian(mix(mine, np.uint64(first + i)))
        else:
            for i in range(len(counters)):
                sums[i] += delta * _stable(mix(mine, np.uint64(first + i)), law.p)


def random_sums(
    keys: np.ndarray, deltas: np.ndarray, size: int, key: np.uint64, p: float
) -> np.ndarray:
    """The counters for p-stable entries, or with ``p=0`` for standard normal ones."""
    counters, law = np.zeros(size), packed(Law(key, float(p)))

    def work(some: slice, part: slice) -> None:
        mine = counters[part].copy()  # Neighbouring tasks must not share a cache line.
        _add_random(law, keys[some], deltas[some], mine, part.start)
        counters[part] = mine

    for some in spans(len(keys), _KEYS):
        run_tasks(partial(work, some), tasks.row_tasks(size, 8 * len(keys[some]), 32))
    return counters


@inlined
def _multiply(a: Pointer, b: Pointer, product: Pointer, count: int) -> None:
    """In GF(2^64), by Horner's rule. Keys are the inner loop, so that it vectorises."""
    for n in range(count):
        product[n] = 0
    for bit in range(63, -1, -1):
        for n in range(count):
            doubled = product[n] << _ONE ^ (_MODULUS if product[n] >> _TOP else _ZERO)
            product[n] = doubled ^ (a[n] if b[n] >> np.uint64(bit) & _ONE else _ZERO)


@Kernel
def _cube(_: int, keys: np.ndarray, cubes: np.ndarray, squares: np.ndarray) -> None:
    for first in range(0, len(keys), len(squares)):
        x, count = at(start(keys), first), min(len(squares), len(keys) - first)
        _multiply(x, x, start(squares), count)
        _multiply(x, start(squares), at(start(cubes), first), count)


@intrinsic
def _add_signed(_: Any, sums: Any, delta: Any, bits: Any) -> Any:
    """64 counters each gain ``delta``, or lose it where their bit is set."""

    def emit(b: Any, target: Any, delta: Any, bits: Any) -> None:
        v, word = Vectors(b, types.float64), cgutils.alloca_once_value(b, bits)
        for i in map(I64, range(0, 64, v.lanes)):
            total = b.fadd(v.load(target, i, sums.dtype), v.flip(v.splat(delta), word, i))
            v.store(total, target, i, sums.dtype)

    return typed(types.void, (sums, types.float64, bits), emit)


@Kernel
def _add_signs(
    mine: np.uint64, keys: np.ndarray, cubes: np.ndarray, deltas: np.ndarray, counters: np.ndarray
) -> None:
    """The signs of 64 counters are linear in the bits of (key, key^3): a table for each byte."""
    spare = allocate(start(counters), 16 * 256)
    for byte in range(16):
        table = pointer_to(np.uint64, at(spare, 256 * byte))
        table[0] = mix(mine, np.uint64(128)) if byte == 0 else _ZERO
        for bit in range(8):
            word = mix(mine, np.uint64(8 * byte + bit))
            for value in range(1 << bit):
                table[value + (1 << bit)] = table[value] ^ word
    table = pointer_to(np.uint64, spare)
    for n in range(len(keys)):
        bits, x, cube = _ZERO, np.int64(start(keys)[n]), np.int64(start(cubes)[n])
        for byte in range(8):
            bits ^= table[256 * byte + (x >> 8 * byte & 255)]
            bits ^= table[256 * (8 + byte) + (cube >> 8 * byte & 255)]
        _add_signed(start(counters), deltas[n], bits)
    release(spare)


def sign_sums(keys: np.ndarray, deltas: np.ndarray, size: int, key: np.uint64) -> np.ndarray:
    """The counters for four-wise independent signs."""
    cubes, counters = np.empty_like(keys), np.zeros((-(-size // 64), 64))

    def cube(part: slice) -> None:
        _cube(0, keys[part], cubes[part], np.empty(512, np.uint64))

    def work(some: slice, groups: slice) -> None:
        for group in range(groups.start, groups.stop):
            mine = counters[group].copy()
            _add_signs(word(key, group), keys[some], cubes[some], deltas[some], mine)
            counters[group] = mine

    run_tasks(cube, tasks.row_tasks(len(keys), 64))
    for some in spans(len(keys), 32 * _KEYS):
        parts = tasks.row_tasks(len(counters), 16 * len(keys[some]) + 4096)
        run_tasks(partial(work, some), parts)
    return counters.ravel()[:size]
