"""The cost of a call: one row, 300 to 100. The GPU rows are host time, on a driver whose launch
does nothing, in a process of their own."""

import subprocess
import sys
import timeit
from pathlib import Path

import numpy as np
import pytest

import gpujl
from gpujl.jobs.peers import Contender

X = np.random.default_rng(0).standard_normal((1, 300), np.float32)


@pytest.mark.parametrize("kind", [gpujl.FJLT, gpujl.SparseJL])
def test_numpy(race, kind):
    p = kind(300, 100)
    p(X)  # Loading the kernel must not decide the length of a lap.
    matrices = [np.array(p.matrix().T, np.float32, order=order) for order in "CF"]
    peers = [Contender("x @ M", lambda m=m: X @ m) for m in matrices]
    peer = min(peers, key=lambda peer: min(peer.seconds() for _ in range(200)))
    race(
        f"{kind.__name__} 300->100, one row",
        Contender("gpujl", lambda: p(X)),
        (peer, "0.91, aim 1.4"),
    )


def test_torch(race):
    import torch

    x, linear = torch.from_numpy(X), torch.nn.Linear(300, 100, bias=False)
    layer = gpujl.torch.RandomProjection(gpujl.FJLT(300, 100))
    with torch.no_grad():
        layer(x), linear(x)
        peer = Contender("nn.Linear", lambda: linear(x)), "0.67, aim 1"
        race("RandomProjection, one row", Contender("gpujl", lambda: layer(x)), peer)


def test_gpu_host_time(note):
    command = [sys.executable, Path(__file__).parents[1] / "tests" / "device", __file__]
    for line in subprocess.check_output(command, text=True).splitlines():
        note(line)


def host_times():
    import cupy
    import device
    from numba import cuda

    @cuda.jit
    def bare(x, out):
        pass

    p, x, there = gpujl.FJLT(300, 100), cupy.asarray(X), cuda.to_device(X)
    out, launch = cuda.device_array((1, 100), np.float32), bare[1, 32]
    for name, ours, other, theirs in (
        ("CuPy", lambda: p(x), "x * 2", lambda: x * 2),
        ("Numba CUDA", lambda: p(there, out=out), "a bare launch", lambda: launch(there, out)),
    ):
        ours(), theirs()
        with device.switched(idle=1):
            laps = [
                [timeit.timeit(f, number=1000) * 1e3 for f in (ours, theirs)] for _ in range(20)
            ]
        a, b = np.min(laps, axis=0)
        print(
            f"{name}, host time with an idle driver: {a:.1f} µs; {other} {b:.1f}; ratio {b / a:.2f}"
        )


if __name__ == "__main__":
    host_times()
