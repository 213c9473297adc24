import numpy as np

import gpujl
from gpujl.jobs.peers import Contender


def test_all_pairs(race, batch):
    """Against the distances alone, by NumPy on blocks of pairs."""
    y = gpujl.project(x := batch(4096, 1000), 512)
    first, second = np.triu_indices(len(x), 1)

    def in_numpy():
        for i in range(0, len(first), 64):
            apart = x[first[i : i + 64]].astype(float) - x[second[i : i + 64]]
            np.vecdot(apart, apart)

    ours = Contender("gpujl", lambda: gpujl.audit(x, y, pairs=500_000))
    race(
        "audit, 499,500 pairs at width 4096",
        ours,
        (Contender("NumPy, one thread", in_numpy), ""),
        laps=1,
    )
