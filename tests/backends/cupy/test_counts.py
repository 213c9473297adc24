"""What the tuned kernels do, by the software device's counts."""

import device
import numpy as np
import pytest
from helpers import assert_close
from scipy import sparse

import gpujl


def test_many_rows_share_a_block_of_sparse_jl(software, rng):
    x, p = rng.standard_normal((3500, 40), np.float32), gpujl.SparseJL(40, 20)
    with device.recorded() as calls:
        for given in x, sparse.csr_array(x):
            assert_close(p(given, backend="cupy"), p(x.astype(float)))
    assert [launch.blocks for launch in device.launches(calls)] == [110, 110]


@pytest.mark.parametrize("p", [gpujl.FJLT(2**24, 4096), gpujl.SparseJL(2**24, 4096)])
def test_one_wide_row_fills_the_device(software, p):
    with device.switched(end_blocks=0), device.recorded() as calls:
        p(software.empty((1, 2**24), np.float32))
    assert device.launches(calls)[0].blocks >= 2 * 108


@pytest.mark.parametrize("dtype", [np.float32, np.float16])
def test_traffic_and_bank_conflicts(software, dtype):
    from device.counting import count

    for width in 256, 32768:
        c = count(gpujl.fwht, software.zeros((32768 // width, width), dtype))
        assert (c.traffic, c.narrowest, c.sector_use, c.bank_passes) == (1, 16, 1, 1)
    for p in gpujl.FJLT(768, 256), gpujl.SparseJL(768, 256):
        c = count(p, software.zeros((8, 768), dtype))
        assert (c.traffic, c.narrowest, c.sector_use) == (1, 16, 1)
    assert count(gpujl.FJLT(767, 256), software.zeros((8, 767), dtype)).sector_use < 0.5
