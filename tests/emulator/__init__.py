"""Runs the shipped CUDA kernels and host code on the CPU, and rejects what a GPU would get wrong.

`machine` compiles and runs kernels. `device` has streams and memory, and `cupy` stands in for CuPy.
`simulator` completes Numba's own simulator.
"""
