"""``make bench-kernels``: each CuPy kernel's modelled time. A word given keeps only some rows."""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import device

device.install(archs=(75, 80, 89, 90))

import cupy
import gpu_model
from device.counting import count

import gpujl

BATCH = 2**28  # Elements in the batch that is modelled.
COUNTED = 2**17  # And in the one that is run.


def cases():
    """A name, a call, its input's width, and the shape of a matrix that could replace it."""
    for bits in 8, 10, 12, 13, 14, 15, 20:
        yield f"fwht 2^{bits}", gpujl.fwht, 2**bits, None
    yield "signs", lambda x: gpujl.flip_signs(x, 0), 4096, None
    for d, k in (768, 256), (4096, 512):
        for p in gpujl.FJLT(d, k), gpujl.SRHT(d, k), gpujl.SparseJL(d, k, nnz=8), gpujl.Rotation(d):
            name = f"{type(p).__name__} {d}->{p.out_dim}"
            yield name, p, d, (d, p.out_dim)
            yield f"{name}, adjoint", p.adjoint, p.out_dim, None
        yield f"encode {d}, 4-bit", gpujl.Quantizer(gpujl.Rotation(d), 4).encode, d, None


def modelled(call, width, dtype, gpu):
    """Over the time of one read and one write; the launch that takes longest; the counts."""
    with cupy.cuda.Device(gpu_model.GPUS.index(gpu)):
        counts = count(
            call,
            cupy.zeros(
                (-(-COUNTED // width // 64) * 64 if width < 2**13 else -(-COUNTED // width), width),
                dtype,
            ),
        )
    scale = BATCH / counts.elements
    times = [gpu_model.time_of(one, one.variant, gpu, scale) for one in counts.launches]
    least = counts.least * scale / gpu.bandwidth * 1e-9
    return sum(t.seconds for t in times) / least, max(times), counts


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def main(word=""):
    names = [gpu.name for gpu in gpu_model.GPUS]
    print("A model: time over that of one read and one write. The details are the A100's.\n")
    details = "launches", "traffic", "instructions", "shared words", "occupancy", "waves"
    row("work", "type", *names, *details, "matmul: float32, TF32 or float16")
    row(*["---"] * (len(names) + len(details) + 3))
    for dtype in np.float32, np.float16:
        for name, call, width, matrix in (case for case in cases() if word in case[0]):
            found = [modelled(call, width, dtype, gpu) for gpu in gpu_model.GPUS]
            _, time, counts = found[1]
            products = (
                [gpu_model.matmul(gpu, *matrix, dtype().itemsize) for gpu in gpu_model.GPUS]
                if matrix
                else []
            )
            row(
                name,
                dtype.__name__,
                *(f"{ratio:.2f} {t.bound}".removesuffix(" memory") for ratio, t, _ in found),
                len(counts.launches),
                f"{counts.traffic:.2f}",
                f"{time.issued / counts.elements:.0f}",
                f"{32 * counts.shared_passes / counts.elements:.1f}",
                f"{time.occupancy:.0%}",
                f"{time.waves:.0f}",
                "; ".join(", ".join(f"{r:.1f}" for r in one if r) for one in products),
            )
    print("\nBlocks in each launch, on the A100's 108 multiprocessors:")
    for shape in (1, 10**8), (32, 4096):
        for p in gpujl.FJLT(shape[1], 512), gpujl.SparseJL(shape[1], 512):
            with cupy.cuda.Device(1), device.switched(end_blocks=0), device.recorded() as calls:
                p(cupy.empty(shape, np.float32))
            print(
                f"{type(p).__name__} of {shape}: {[one.blocks for one in device.launches(calls)]}"
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
