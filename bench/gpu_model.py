"""A model of a kernel's time, from the software device's counts. No GPU runs.

The time is that of the busiest unit, rounded up to whole waves of blocks. Latency, caches and
clock throttling are left out, so it is a lower bound. Rates are those that NVIDIA publishes.
"""

import math
import re
from functools import cache
from typing import NamedTuple

from device import nvrtc


class Gpu(NamedTuple):
    name: str
    arch: int
    multiprocessors: int
    gigahertz: float
    bandwidth: float  # GB/s.
    threads: int  # This and the next six are for each multiprocessor; the rates, for each cycle.
    shared: int  # KiB.
    float32: int
    float64: int
    conversions: int
    shared_words: int
    tensor: int  # Multiply-adds of float16 into float32.
    peaks: tuple  # TFLOP/s in float32, TF32 and float16.


GPUS = [
    Gpu("T4", 75, 40, 1.59, 320, 1024, 64, 64, 2, 16, 16, 512, (8.1, None, 65)),
    Gpu("A100", 80, 108, 1.41, 1555, 2048, 164, 64, 32, 64, 32, 1024, (19.5, 156, 312)),
    Gpu("RTX 4090", 89, 128, 2.52, 1008, 1536, 100, 128, 2, 16, 32, 256, (82.6, 82.6, 165)),
    Gpu("H100", 90, 132, 1.98, 3350, 2048, 228, 128, 64, 64, 32, 2048, (67, 495, 989)),
]
ISSUE = 4  # Warps' instructions in a cycle.
BUSY = 8  # Resident warps, with fewer of which the schedulers idle.
MMA = 16 * 8 * 16  # Multiply-adds in one instruction.


class Time(NamedTuple):
    seconds: float
    bound: str
    occupancy: float
    waves: float
    issued: float  # Instructions of threads.


@cache
def compiled(variant, arch):
    """Its registers, and the factors from PTX to SASS for all instructions and for conversions."""
    built = nvrtc.compile_kernel(variant, f"sm_{arch}")
    sass, text = built.instructions(), nvrtc.ptx(variant, f"sm_{arch}")
    ptx = re.findall(r"^\s*\{?\s*(?:@!?%\w+ )?([a-z][\w.:]*)[ \t][^;]*;", text, re.M)
    ptx = [name for name in ptx if not name.startswith(("mov", "ld.param"))]
    slow_ptx = sum(bool(re.match(r"popc|clz|cvt\..*f(16|32|64)", name)) for name in ptx)
    slow_sass = sum(name.startswith(("F2F", "I2F", "F2I", "POPC", "FLO")) for name in sass)
    return built.registers, len(sass) / len(ptx), slow_sass / max(1, slow_ptx)


def time_of(launch, variant, gpu, scale):
    """Of a launch on ``scale`` times as many rows."""
    registers, all_factor, slow_factor = compiled(variant, gpu.arch)
    n, warps = launch.instructions, -(-launch.threads // 32)
    resident = min(
        65536 // (-(-registers // 8) * 8 * 32 * warps),
        gpu.shared * 1024 // (launch.shared + 1024 * (gpu.arch >= 80) or 1),
        gpu.threads // (32 * warps),
        16,
    )
    issued = (sum(n.values()) - n["move"]) * all_factor
    pipes = issued / ISSUE, 32 * n["float32"] / gpu.float32, 32 * n["float64"] / gpu.float64
    cycles = {
        "issue": max(pipes) * max(1, BUSY / (resident * warps)),
        "shared": (launch.shared_passes + n["shuffle"]) * 32 / gpu.shared_words,
        "convert": 32 * (n["convert"] * slow_factor / gpu.conversions + n["special"] / 16),
        "tensor": n["tensor"] * MMA / gpu.tensor,
    }
    times = {name: c / (gpu.multiprocessors * gpu.gigahertz) for name, c in cycles.items()}
    times["memory"] = 32 * sum(region["sectors"] for region in launch.regions) / gpu.bandwidth
    waves, bound = (
        scale * launch.blocks / (resident * gpu.multiprocessors),
        max(times, key=times.get),
    )
    seconds = times[bound] * 1e-9 * scale * math.ceil(waves) / waves
    return Time(seconds, bound, resident * 32 * warps / gpu.threads, waves, 32 * issued)


def matmul(gpu, in_dim, out_dim, itemsize):
    """By a stored matrix at each of the device's peaks, over the time of one read and one write."""
    memory = (in_dim + out_dim) * itemsize / gpu.bandwidth
    peaks = gpu.peaks[2:] if itemsize == 2 else gpu.peaks[:2]
    return [peak and max(1, 2e-3 * in_dim * out_dim / peak / memory) for peak in peaks]
