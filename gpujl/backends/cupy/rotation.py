"""The rotation: in one launch if a row fits in shared memory, else in a few for each round."""

import math
from typing import Any

import numpy as np

from gpujl import _random
from gpujl.arrays import DeviceView
from gpujl.arrays.dtypes import result_dtype, sum_dtype
from gpujl.arrays.layout import spans
from gpujl.backends.cuda import memory, staging, streams
from gpujl.backends.cuda.codes import grid_arguments
from gpujl.backends.cupy import library
from gpujl.backends.cupy.launch import Launch, blocks_for, limits
from gpujl.backends.cupy.sources import variant
from gpujl.backends.protocol import Run
from gpujl.maps import LinearMap, rotation

_VALUES = 4096  # In a block, unless a pair of rows has more.


def _spacing(s: rotation.Shape) -> tuple[int, int]:
    """How many groups a row has room for, and how far apart they lie."""
    return -(-s.width // 16) * 16 // s.group, s.group + 4 * (s.group > 1)


def _table(m: LinearMap, itemsize: int) -> np.ndarray:
    s, lines = rotation.shape(m), []
    count, spacing = _spacing(s)

    def sign_bits(key: np.uint64, groups: int) -> np.ndarray:
        negative = _random.signs(key, np.arange(groups * s.group)).reshape(-1, s.group) < 0
        return negative @ (1 << np.arange(s.group))

    places, mixed = np.arange(count + -count % 4), s.blocks * s.piles
    for one in rotation.rounds(m):
        signs = np.full(len(places), 2**32 - 1)
        signs[places[:mixed]] = sign_bits(one.key, mixed)
        lines += [places * spacing * itemsize, signs, sign_bits(one.end_key, 16)]
        places[rotation.dealt(s, one)] = places[: s.groups].copy()
    return np.concatenate([*lines, places * spacing * itemsize]).astype(np.uint32)


def fused(m: LinearMap, dtype: np.dtype) -> Run[DeviceView] | None:
    """The one launch, which gives codes if the map has a coding. None if a row does not fit."""
    s, coding, size = rotation.shape(m), m.coding, sum_dtype(dtype).itemsize
    rows = min(_VALUES // s.width, 256 // s.groups) // 2 * 2 or 1 + (s.width * size <= 4 * _VALUES)
    shared = rows * ((math.prod(_spacing(s)) + 15) // 32 * 32 + 16) * size
    threads = -(-rows * s.groups // 32) * 32
    if shared > limits().shared or threads > 4096 // size:
        return None
    kernel = variant(
        "rotation",
        X=dtype,
        Y=memory.BYTE if coding else dtype,
        kWidth=s.width,
        kOutDim=m.out_dim,
        kGroup=s.group,
        kPiles=s.piles,
        kRounds=rotation.round_count(s.width),
        kRows=rows,
        kBlock=threads,
        kInverse=m.adjoint,
        kBits=coding.bits if coding else 0,
    )
    launch = Launch(
        kernel,
        threads,
        shared,
        table=memory.table(library, ("rotation", m.in_dim, m.seed, size), lambda: _table(m, size)),
        factor=s.block**-0.5,
        scale=rotation.scale(m),
        **grid_arguments(library, m) if coding else {"step": 0, "centre": 0},
    )
    return lambda x, out: launch(-(-x.shape[0] // rows), x, out)


def _in_steps(m: LinearMap, dtype: np.dtype) -> Run[DeviceView]:
    s, work = rotation.shape(m), sum_dtype(dtype)
    table = memory.table(library, ("rounds", m.in_dim, m.seed), lambda: rotation.table(m))
    kernel, last = variant("rotation_wide", T=work, kInverse=m.adjoint), s.blocks - s.ragged
    steps: list[tuple[Launch, int, bool, bool]] = []  # With its blocks; deals; ends a round.

    def step(first: int, blocks: int, key: Any, starts: Any, edge: bool = False) -> None:
        place = {"width": s.width, "first": first, "blocks": blocks, "starts": starts or 0}
        launch = Launch(kernel, **place, mixes=key is not None, key=key or 0)
        steps.append((launch, blocks, bool(starts), edge))

    for number, one in enumerate(rotation.rounds(m)):
        starts = table[number, 2:]
        step(0, last, one.key, starts, edge=m.adjoint or not s.ragged)
        if s.ragged:
            step(last * s.block, 1, _random.skipped(one.key, 4 * last), None)
            step(s.width - s.block, 1, one.end_key, None)
            step(last * s.block, 2, None, starts, edge=not m.adjoint)

    def run(x: DeviceView, out: DeviceView) -> None:
        for rows in spans(len(x), staging.COPIED // 2 // s.width):
            count = rows.stop - rows.start
            source, target = (memory.scratch(library, x, (count, s.width), work) for _ in range(2))
            if x.shape[1] < s.width:
                streams.clear(source)
            library.copy(x[rows], source[:, : x.shape[1]])
            for launch, blocks, deals, ends_round in steps[:: -1 if m.adjoint else 1]:
                undealt = target if m.adjoint else source
                arrays = (source, target) if deals else (undealt, undealt)
                launch(blocks_for(16 * count * blocks), *arrays)
                if ends_round:
                    source, target = target, source
            library.copy(source[:, : out.shape[1]], out[rows], rotation.scale(m))

    return run


def plan_rotation(m: LinearMap, given: np.dtype) -> Run[DeviceView]:
    dtype = result_dtype(given)
    if run := fused(m, dtype):
        return staging.staged(library, m, dtype, run)
    return _in_steps(m, dtype)
