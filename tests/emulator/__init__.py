"""Runs the shipped CUDA kernels and host code on the CPU, and rejects what a GPU would get wrong.

`machine` compiles and runs kernels. `cupy` stands in for CuPy's memory, copies and streams.
`simulator` completes Numba's own simulator.
"""
