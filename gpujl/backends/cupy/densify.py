"""Sparse rows as dense ones, for the maps that have no kernel for CSR."""

import numpy as np

from gpujl.arrays import Csr, DeviceView
from gpujl.backends.cuda import memory, staging, streams
from gpujl.backends.cupy import library
from gpujl.backends.cupy.launch import Launch, blocks_for
from gpujl.backends.cupy.sources import variant


def densify(x: Csr[DeviceView], dtype: np.dtype) -> DeviceView:
    x = staging.plain_csr(library, x, dtype)
    streams.clear(rows := memory.scratch(library, x.data, (len(x), x.shape[-1]), dtype))
    Launch(variant("densify", X=dtype, Index=x.indptr.dtype))(blocks_for(32 * len(x)), x, rows)
    return rows
