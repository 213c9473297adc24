"""What serves only files that earlier releases wrote."""

import sys

import numpy as np

from gpujl import quantizer
from gpujl.projections import base, fjlt, sparse_jl

# Pickles name a class's module, and so does torch's list of safe globals. These classes have
# moved, and go on answering to the names under which they were released.
sys.modules["gpujl.projections.hadamard"] = fjlt
sys.modules["gpujl.projections.sparse"] = sparse_jl
fjlt.FJLT.__module__ = fjlt.SRHT.__module__ = "gpujl.projections.hadamard"
sparse_jl.SparseJL.__module__ = "gpujl.projections.sparse"
vars(base)["load"] = quantizer.load


def bytes_of_torch_state(values: np.ndarray) -> bytes | None:
    """0.1.0 kept a layer's JSON as 256 byte values, which averaging may have left slightly off."""
    return np.rint(values).astype(np.uint8).tobytes() if values.shape == (256,) else None
