"""The ``numba`` back end: a few simple Numba CUDA kernels, for machines without CuPy."""

from gpujl.backends.numba.driver import (
    address,
    check,
    copy,
    device_name,
    download,
    empty,
    entered,
    from_host,
    seconds,
    upload,
)
from gpujl.backends.numba.operators import (
    dense,
    dense_csr,
    densify,
    hadamard,
    hashed,
    hashed_csr,
    sampled,
    sampled_adjoint,
    signs,
)

dense_adjoint = dense
hashed_adjoint = hashed
