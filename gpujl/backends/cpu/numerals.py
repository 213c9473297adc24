"""Reading rows of plain decimal numbers from text.

It gives the bits that ``float`` and then a cast would give. A row with anything else in it, or with
a number that it cannot be sure to round so, is left for the caller to read.
"""

from typing import NamedTuple

import numpy as np

from gpujl._threads import run_tasks
from gpujl.backends.cpu import tasks
from gpujl.backends.cpu.jit import Kernel, inlined, packed
from gpujl.backends.cpu.rows import row
from gpujl.backends.cpu.simd import Pointer, itemsize, start

_POWERS = np.array([float(10**n) for n in range(23)])  # All that a float64 holds exactly.
_SPACE, _PLUS, _MINUS, _POINT, _ZERO, _E = b" +-.0e"


class Arguments(NamedTuple):
    separator: int
    powers: Pointer


@inlined
def _digits(text: Pointer, at: int, value: int) -> tuple[int, int]:
    while np.uint64(np.int64(text[at]) - _ZERO) < np.uint64(10):
        value = value * 10 + (int(text[at]) - _ZERO)
        at += 1
    return at, value


@inlined
def _number(text: Pointer, at: int, powers: Pointer, single: bool) -> tuple[int, float]:
    """Where it ends, or -1, and its value."""
    negative = np.int64(text[at] == _MINUS)
    first = at + negative
    end, whole = _digits(text, first, 0)
    count, exponent = end - first, 0
    if text[end] == _POINT:
        point = end + 1
        end, whole = _digits(text, point, whole)
        count, exponent = count + end - point, point - end
    if count > 18:  # Leading zeros cannot overflow.
        while text[first] == _ZERO or text[first] == _POINT:
            count, first = count - (text[first] == _ZERO), first + 1
        if count > 18:
            return -1, 0.0
    elif count == 0:
        return -1, 0.0
    if text[end] | 32 == _E:
        sign = text[end + 1]
        first = end + 1 + ((sign == _MINUS) | (sign == _PLUS))
        end, power = _digits(text, first, 0)
        if not 0 < end - first < 4:
            return -1, 0.0
        exponent += -power if sign == _MINUS else power
    if not -44 <= exponent <= 22:
        return -1, 0.0
    value = whole * powers[exponent] if exponent >= 0 else whole / powers[min(22, -exponent)]
    if whole > 2**53 or exponent < -22:  # It is a few units off, which matters only near a tie.
        value /= powers[max(0, -exponent - 22)]
        beyond = np.float64(value).view(np.int64) & (2**29 - 1)
        if not single or abs(beyond - 2**28) < 8 or value < 2.0**-126:
            return -1, 0.0
    return end, np.int64(np.float64(value).view(np.int64) | negative << 63).view(np.float64)


@Kernel
def _parse(
    a: Arguments, text: np.ndarray, out: np.ndarray, starts: np.ndarray, failed: np.ndarray
) -> None:
    p, single = start(text), itemsize(start(out)) == 4
    for r in range(out.shape[0]):
        at, target, count = starts[r], row(out, r), 0
        while count < out.shape[1]:
            while p[at] == _SPACE:
                at += 1
            at, value = _number(p, at, a.powers, single)
            if at < 0:
                break
            target[count] = value
            count += 1
            if count < out.shape[1]:
                if p[at] != a.separator:
                    break
                at += 1
        while at >= 0 and p[at] == _SPACE:
            at += 1
        failed[r] = count < out.shape[1] or at != starts[r + 1] - 1


def parse(texts: list[str], separator: str, out: np.ndarray) -> np.ndarray:
    """Fills ``out``, of float32 or float64, and returns which rows it could not read."""
    failed, a = np.empty(len(texts), bool), packed(Arguments(ord(separator), _POWERS))

    def work(rows: slice) -> None:
        text = np.frombuffer("\n".join([*texts[rows], "\n"]).encode("ascii", "replace"), np.uint8)
        starts = np.cumsum([0, *map(len, texts[rows])]) + np.arange(rows.stop - rows.start + 1)
        _parse(a, text, out[rows], starts, failed[rows])

    run_tasks(work, tasks.row_tasks(len(texts), 8 * out.shape[1]))
    return failed
