"""What a call's kernels do, from the software device's counts."""

from collections import Counter
from dataclasses import dataclass
from unittest import mock

import device
from gpujl import _plans
from gpujl.backends.cupy import launch


@dataclass
class Counts:
    launches: list
    elements: int  # Of the input or the output, whichever is wider.
    least: int  # Bytes in one read of the input and one write of the output.
    traffic: float  # Global bytes over the least.
    tables: float  # Bytes asked of the plan's small tables, which caches serve, over the same.
    narrowest: int  # Bytes in the narrowest access to the data.
    sector_use: float
    instructions: Counter  # Issued by warps, by kind.
    shared_words: int
    shared_passes: int
    bank_passes: float  # Over the least possible: 1 means no conflicts.


def count(call, x, filling=True):
    """With ``filling``, launch shapes are those of a batch that fills the device."""
    limits = launch.limits()._replace(multiprocessors=1) if filling else launch.limits()
    _plans.clear()
    variants, launched = [], launch.Launch.__call__

    def noted(self, *arguments):
        variants.append(self.variant)
        launched(self, *arguments)

    with (
        mock.patch.object(launch, "_limits", lambda _: limits),
        mock.patch.object(launch.Launch, "__call__", noted),
        device.recorded(True) as calls,
    ):
        y = call(x)
    tables = {getattr(t, "address", 0) for plan in _plans._plans.values() for t in plan.tables}
    _plans.clear()
    launches, least = device.launches(calls), x.nbytes + y.nbytes
    regions = [region for one in launches for region in one.regions]
    for one, variant in zip(launches, variants, strict=True):
        one.variant = variant
        one.regions = [region for region in one.regions if region["address"] not in tables]
    data = [region for one in launches for region in one.regions]
    moved, asked = (sum(r["read"] + r["written"] for r in some) for some in (data, regions))
    words, passes, least_passes = (
        sum(getattr(one, name) for one in launches)
        for name in ("shared_words", "shared_passes", "least_shared_passes")
    )
    return Counts(
        launches,
        max(x.size, y.size),
        least,
        moved / least,
        (asked - moved) / least,
        min(r["narrowest"] for r in data),
        moved / (32 * sum(r["sectors"] for r in data)),
        sum((Counter(one.instructions) for one in launches), Counter()),
        words,
        passes,
        passes / least_passes if least_passes else 1.0,
    )
