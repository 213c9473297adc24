"""The ``cupy`` back end: the CUDA C++ in ``kernels/``, compiled by NVRTC on first use."""

from gpujl.backends.arrays import Array
from gpujl.backends.cupy.dense import dense, dense_csr, densify
from gpujl.backends.cupy.driver import (
    address,
    check,
    device_name,
    download,
    empty,
    entered,
    seconds,
    upload,
)
from gpujl.backends.cupy.hadamard import hadamard, signs
from gpujl.backends.cupy.hashed import hashed, hashed_adjoint, hashed_csr
from gpujl.backends.cupy.sampled import sampled, sampled_adjoint
from gpujl.backends.cupy.staging import from_host

dense_adjoint = dense


def copy(a: Array) -> Array:
    return a.copy()
