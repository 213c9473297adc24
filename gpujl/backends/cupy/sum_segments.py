"""Rows that are summed in segments, whose terms are then added in order."""

import numpy as np

from gpujl.arrays import DeviceView
from gpujl.arrays.dtypes import sum_dtype
from gpujl.arrays.layout import spans
from gpujl.backends.cuda import memory
from gpujl.backends.cupy import library
from gpujl.backends.cupy.launch import Launch, blocks_for
from gpujl.backends.cupy.sources import variant
from gpujl.backends.protocol import Run
from gpujl.maps import LinearMap

_TERMS = 2**25  # Partial sums held at a time.


def through_terms(
    fill: Run[DeviceView], m: LinearMap, dtype: np.dtype, segments: int, padded: int, scale: float
) -> Run[DeviceView]:
    """``fill(x, terms)`` gives each row ``segments`` terms of ``padded`` outputs."""
    kernel = variant("sum_segments", Y=dtype)
    launch = Launch(kernel, segments=segments, padded=padded, out_dim=m.out_dim, scale=scale)

    def run(x: DeviceView, out: DeviceView) -> None:
        for rows in spans(len(x), _TERMS // (segments * padded)):
            count = rows.stop - rows.start
            terms = memory.scratch(library, x, (count, segments * padded), sum_dtype(dtype))
            fill(x[rows], terms)
            launch(blocks_for(count * m.out_dim), terms, out[rows])

    return run
