"""The ``cpu`` back end: fused Numba kernels on explicit vectors, run by a pool of threads."""

from gpujl.backends.cpu.entries import dense, dense_csr
from gpujl.backends.cpu.hadamard import hadamard, signs
from gpujl.backends.cpu.hashed import hashed
from gpujl.backends.cpu.hashing import hashed_csr
from gpujl.backends.cpu.sampled import sampled

dense_adjoint = dense
hashed_adjoint = hashed
sampled_adjoint = sampled
