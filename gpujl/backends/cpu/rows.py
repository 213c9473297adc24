"""Small steps that the kernels share."""

import numpy as np

from gpujl.backends.cpu.jit import helper, inlined, mix
from gpujl.backends.cpu.simd import (
    Pointer,
    address,
    at,
    copy,
    itemsize,
    lanes,
    move,
    pointer_like,
    pointer_to,
    raw_free,
    raw_malloc,
    start,
)

# A kernel's scratch opens with this many elements for ragged ends: the most it loads at once.
SPARE = 256
AHEAD = 4096  # The least distance in bytes at which prefetching hides the memory's latency.


@inlined
def row(a: np.ndarray, index: int) -> Pointer:
    return pointer_like(start(a), address(start(a)) + index * a.strides[0])


@inlined
def row_step(a: np.ndarray) -> int:
    return a.strides[0] // itemsize(start(a))


@inlined
def allocate(like: Pointer, count: int) -> Pointer:
    """Scratch from a cache line on: SPARE elements, then ``count``, of the type of the sums."""
    memory = raw_malloc(like, (count + SPARE) * max(4, itemsize(like)) + 64)
    if address(memory) == 0:
        raise MemoryError("there is no memory for a kernel's scratch")
    scratch = pointer_like(memory, (address(memory) + 64) & -64)
    pointer_to(np.int64, scratch)[-1] = address(memory)
    return scratch


@inlined
def release(scratch: Pointer) -> None:
    raw_free(pointer_to(np.int64, scratch)[-1])


@inlined
def sign_room(width: int) -> int:
    """The elements of scratch that the signs of so many columns take, in whole cache lines."""
    return (width + SPARE >> 9) + 1 << 4


@inlined
def fill_signs(room: Pointer, key: np.uint64, first: int, count: int) -> Pointer:
    """The sign bits of ``count`` columns from ``first``, a multiple of 64."""
    bits = pointer_to(np.uint64, room)
    for i in range((count + 63) >> 6):
        bits[i] = mix(key, np.uint64((first >> 6) + i))
    return bits


@helper
def move_row(
    src: Pointer, dst: Pointer, count: int, scale: float, sign_bits: Pointer, spare: Pointer
) -> None:
    """``dst = scale * src``, flipped by ``sign_bits`` unless None, touching ``count`` elements."""
    step = lanes(src)
    whole = count & -step
    for i in range(0, whole, step):
        move(at(src, i), at(dst, i), scale, sign_bits, i)
    if whole < count:
        source, target = pointer_like(src, address(spare)), pointer_like(dst, address(spare))
        copy(at(src, whole), source, count - whole)
        move(source, target, scale, sign_bits, whole)
        copy(target, at(dst, whole), count - whole)
