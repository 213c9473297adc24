"""The sign diagonal."""

import numpy as np

from gpujl.arrays import DeviceView
from gpujl.arrays.dtypes import result_dtype
from gpujl.backends.cuda import staging
from gpujl.backends.cupy import library
from gpujl.backends.cupy.launch import Launch, blocks_for
from gpujl.backends.cupy.sources import variant
from gpujl.backends.protocol import Run
from gpujl.maps import LinearMap, signs

_ROWS = 4  # That a thread owns.


def plan_signs(m: LinearMap, given: np.dtype) -> Run[DeviceView]:
    dtype = result_dtype(given)
    launch = Launch(variant("signs", T=dtype, kRows=_ROWS), width=m.in_dim, key=signs.key(m))
    packs = -(-m.in_dim * dtype.itemsize // 16)

    def run(x: DeviceView, out: DeviceView) -> None:
        launch(blocks_for(-(-x.shape[0] // _ROWS) * packs), x, out)

    return staging.staged(library, m, dtype, run)
