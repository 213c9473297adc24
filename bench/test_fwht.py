"""``fwht`` in place."""

import numpy as np
import pytest

import gpujl
from gpujl.jobs import peers as racing


@pytest.mark.parametrize("bits", range(6, 21))
def test_fwht(race, batch, bits):
    x = batch(2**bits)
    peers = [(racing.fht_cpu(x), "1; mean 1.3")]
    if bits <= 14:
        one_pass = racing.memory_pass("one pass in place", lambda a: np.negative(a, out=a), x)
        peers.append((one_pass, "aim 0.83"))
    race(f"fwht 2^{bits}", racing.ours(gpujl.fwht, x, x), *peers, x=x)
