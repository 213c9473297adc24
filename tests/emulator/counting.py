"""The memory traffic of a call, from the emulator's counters."""

from dataclasses import dataclass
from unittest import mock

from emulator import cupy
from gpujl.backends.cupy import driver


@dataclass
class Counts:
    launches: list
    elements: int  # Of the input or the output, whichever is wider.
    traffic: float  # Global bytes over one read of the input and one write of the output.
    tables: float  # Bytes asked of the operator's small tables, which caches serve, over the same.
    narrowest: int  # Bytes in the narrowest access to the data.
    sector_use: float
    shared_words: int
    bank_passes: float  # Over the least possible: 1 means no conflicts.


def count(call, x):
    """Launch shapes are those of a batch that fills the device, however few rows ``x`` has."""
    cupy.state.counting = True
    cupy.state.launches.clear()
    with mock.patch.object(driver, "limits", lambda: limits):
        limits = driver._limits(0)._replace(multiprocessors=1)
        y = call(x).get()
    launches, least = list(cupy.state.launches), x.size * x.dtype.itemsize + y.nbytes
    regions = [region for launch in launches for region in launch.regions.values()]
    tables = [m.bytes for m in cupy.state.allocations if type(m) is cupy.Memory]
    data = [r for r in regions if not any(0 <= r.address - t.ctypes.data < len(t) for t in tables)]
    moved = sum(r.bytes_read + r.bytes_written for r in data)
    words, passes, least_passes = (
        sum(getattr(launch.counters, name) for launch in launches)
        for name in ("shared_words", "wavefronts", "least_wavefronts")
    )
    return Counts(
        launches,
        max(x.size, y.size),
        moved / least,
        (sum(r.bytes_read + r.bytes_written for r in regions) - moved) / least,
        min(r.narrowest for r in data),
        moved / (32 * sum(r.sectors for r in data)),
        words,
        passes / least_passes if least_passes else 1.0,
    )
