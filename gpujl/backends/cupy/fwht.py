"""The transform: one pass if a row fits in shared memory, else several."""

import numpy as np

from gpujl.arrays import DeviceView
from gpujl.arrays.dtypes import result_dtype, sum_dtype
from gpujl.arrays.layout import spans
from gpujl.backends.cuda import memory, staging
from gpujl.backends.cupy import library, tuning
from gpujl.backends.cupy.launch import Launch, limits
from gpujl.backends.cupy.sources import variant
from gpujl.backends.protocol import Run
from gpujl.maps import LinearMap, fwht, signs

_HELD = 2**26  # Elements of 16-bit rows that are held in float32 between passes.


def _pass(
    m: LinearMap, given: np.dtype, dtype: np.dtype, done: int, stages: int
) -> Run[DeviceView]:
    tile = tuning.upper_tile(given) if done else tuning.tile(stages, given)
    first = tile.bits - stages if done else 0
    kernel = variant(
        "fwht",
        X=given,
        Y=dtype,
        **tile.given,
        kFirst=first,
        kLast=first + stages,
        kSigned=m.seed is not None and not done,
    )
    launch = Launch(
        kernel,
        tile.threads,
        tile.shared,
        width=m.in_dim,
        stride_bits=done,
        key=signs.key(m),
        scale=fwht.scale(m) if done + stages == fwht.bits(m) else 1,
    )
    width, bits = m.in_dim, tile.bits
    return lambda x, out: launch(-(-x.shape[0] * width >> bits), x, out)


def plan_fwht(m: LinearMap, given: np.dtype) -> Run[DeviceView]:
    dtype = result_dtype(given)
    stages, between = tuning.passes(fwht.bits(m), dtype, limits()), sum_dtype(dtype)
    types = [dtype, *[between] * (len(stages) - 1), dtype]
    passes = [_pass(m, types[i], types[i + 1], sum(stages[:i]), n) for i, n in enumerate(stages)]

    def run(x: DeviceView, out: DeviceView) -> None:
        for rows in spans(len(x), len(x) if between == dtype else _HELD // m.in_dim):
            work = out[rows]
            if between != dtype:
                work = memory.scratch(library, x, work.shape, between)
            arrays = [x[rows], *[work] * (len(passes) - 1), out[rows]]
            for i, one in enumerate(passes):
                one(arrays[i], arrays[i + 1])

    return staging.staged(library, m, dtype, run if passes[1:] else passes[0], staging.is_flat)
