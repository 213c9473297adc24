"""``make bench-kernels``: what the compiled SASS and the emulator's counters show. No GPU runs."""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from emulator import cupy, machine, nvrtc
from emulator.counting import count

import gpujl

# Instructions and words per element of Dao-AILab/fast-hadamard-transform (sm_80, nvcc 13.0).
PUBLIC = {256: (21, 5), 1024: (27, 11), 4096: (27, 12), 8192: (27, 12), 32768: (28, 12)}
A100 = machine.GPUS["sm_80"]
HEADER = (
    "work | type | launches | registers | spills | occupancy | instructions | words | "
    "public kernel | bytes / least | table bytes | narrowest access | sector use | bank passes"
)


def occupancy(launch, registers):
    """The share of an A100 multiprocessor's threads that can be resident."""
    blocks = min(
        65536 // (-(-registers // 8) * 8 * launch.threads),
        A100.shared_per_multiprocessor // (launch.shared + 1024),
        A100.threads_per_multiprocessor // launch.threads,
    )
    return blocks * launch.threads / A100.threads_per_multiprocessor


def report(label, call, shape, dtype):
    with cupy.installed("sm_80"):
        counts = count(call, cupy.zeros(shape, dtype))
    launches, elements = counts.launches, counts.elements
    built = [nvrtc.compile_kernel(launch.code, launch.name, "sm_80") for launch in launches]
    spilled = sum(nvrtc.compile_kernel(k.code, k.name, "sm_90").spilled for k in launches)
    # Only the transform is straight-line code, in which each instruction runs once.
    straight = all(launch.name.startswith("fwht") for launch in launches)
    issued = sum(
        len(b.instructions()) * k.blocks * k.threads for b, k in zip(built, launches, strict=True)
    )
    public = PUBLIC.get(shape[1]) if label.startswith("fwht 2") and dtype != np.float64 else None
    cells = [
        label,
        np.dtype(dtype).name,
        len(launches),
        max(b.registers for b in built),
        spilled + sum(b.spilled for b in built),
        f"{occupancy(launches[0], built[0].registers):.0%}",
        f"{issued / elements:.1f}" if straight else "-",
        f"{counts.shared_words / elements:.1f}",
        "{} / {}".format(*public) if public else "-",
        f"{counts.traffic:.3f}",
        f"{counts.tables:.2f}",
        8 * counts.narrowest,
        f"{counts.sector_use:.0%}",
        f"{counts.bank_passes:.2f}",
    ]
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def main():
    print(f"| {HEADER} |\n|" + "---|" * (HEADER.count("|") + 1))
    for dtype in np.float32, np.float16:
        for bits in [*range(8, 16), 20]:
            report(f"fwht 2^{bits}", gpujl.fwht, (max(1, 2**15 >> bits), 2**bits), dtype)
        report("signed fwht 2^12", lambda x: gpujl.fwht(x, sign_seed=0), (8, 4096), dtype)
        report("signs", lambda x: gpujl.flip_signs(x, 0), (8, 4096), dtype)
        for d, k in (768, 256), (4096, 512):
            for p in gpujl.FJLT(d, k), gpujl.SRHT(d, k), gpujl.SparseJL(d, k, nnz=8):
                report(f"{p.method} {d}->{k}", p, (32, d), dtype)
    report("fwht 2^14", gpujl.fwht, (2, 2**14), np.float64)
    report("fjlt 2^24->4096", gpujl.FJLT(2**24, 4096), (1, 2**24), np.float32)
    for p in gpujl.FJLT(4096, 512), gpujl.SparseJL(4096, 512, nnz=8):
        report(f"{p.method} adjoint 512->4096", p.adjoint, (32, 512), np.float32)


if __name__ == "__main__":
    main()
