import device
import numpy as np
import pytest

import gpujl


@pytest.mark.parametrize("dtype", [np.float32, np.float16])
@pytest.mark.parametrize(
    "call",
    [gpujl.fwht, gpujl.FJLT(4096, 64), gpujl.SRHT(4096, 64), gpujl.FJLT(5000, 4096).adjoint],
)
def test_rows_that_fit_take_one_launch_and_no_float64(software, call, dtype):
    x = software.ones((2, 4096), dtype)
    call(x, backend="numba")
    with device.recorded(counting=True) as calls:
        call(x, backend="numba")
    (launch,) = device.launches(calls)
    assert launch.instructions["float32"] > 0 == launch.instructions["float64"]


def test_sparse_jl_and_products_use_no_float64(software):
    x = software.ones((2, 64), np.float32)
    with device.recorded(counting=True) as calls:
        for p in gpujl.SparseJL(64, 8), gpujl.Gaussian(64, 8):
            p.adjoint(p(x, backend="numba"), backend="numba")
    assert {launch.instructions["float64"] for launch in device.launches(calls)} == {0}
