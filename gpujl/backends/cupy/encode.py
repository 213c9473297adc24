"""Rows to codes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpujl.arrays import DeviceView
from gpujl.arrays.dtypes import FLOAT32, result_dtype
from gpujl.backends.cuda import staging
from gpujl.backends.cuda.codes import grid_arguments
from gpujl.backends.cupy import library
from gpujl.backends.cupy.launch import Launch, blocks_for
from gpujl.backends.cupy.rotation import fused
from gpujl.backends.cupy.sources import variant
from gpujl.backends.protocol import Run
from gpujl.maps import LinearMap


def plan_fused_encode(m: LinearMap, given: np.dtype) -> Run[DeviceView] | None:
    dtype = result_dtype(given) if result_dtype(given).itemsize == 2 else FLOAT32
    run = fused(m, dtype) if m.method == "rotation" else None
    return run and staging.staged(library, m, dtype, run)


def plan_quantize(m: LinearMap) -> Callable[[DeviceView, DeviceView, DeviceView], None]:
    assert m.coding
    kernel, grid = variant("quantize", kBits=m.coding.bits), grid_arguments(library, m)

    def run(x: DeviceView, y: DeviceView, out: DeviceView) -> None:
        originals: dict[str, Any] = {
            "originals": x,
            "stride": x.strides[0] // 4,
            "in_dim": m.in_dim,
        }
        Launch(kernel, width=m.out_dim, **grid, **originals)(blocks_for(32 * len(y)), y, out)

    return run
