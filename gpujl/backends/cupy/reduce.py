"""Launcher of reduce.cu, for rows that are summed in segments."""

from collections.abc import Callable

import numpy as np

from gpujl.backends.arrays import Array, spans, sum_dtype
from gpujl.backends.cupy import driver, tuning
from gpujl.backends.cupy.sources import Variant
from gpujl.backends.cupy.staging import stride

_TERMS = 2**25  # Partial sums held at a time.


def through_terms(
    launch: Callable[[Array, Array, Array], None],
    x: Array, out: Array, segments: int, padded: int, scale: float,
) -> None:  # fmt: skip
    """Have ``launch(x, out, terms)`` fill terms of shape (rows, segments, padded), and add them."""
    kind, out_dim = sum_dtype(out.dtype), out.shape[1]
    for rows in spans(x.shape[0], _TERMS // (segments * padded)):
        count = rows.stop - rows.start
        terms = driver.cupy.empty((count, segments, padded), kind)
        launch(x[rows], out[rows], terms)
        driver.launch(
            Variant("reduce", (out.dtype,)), -(-count * out_dim // tuning.THREADS),
            tuning.THREADS, 0,
            terms, np.int32(segments), np.int32(padded), out[rows], stride(out), count,
            np.int32(out_dim), kind.type(scale),
        )  # fmt: skip
