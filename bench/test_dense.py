import itertools

import numpy as np
import pytest
from sklearn.random_projection import GaussianRandomProjection

import gpujl
from gpujl.jobs.peers import Contender, ours


@pytest.mark.parametrize("count", [100, None])
def test_built_and_applied(race, batch, count):
    x, seeds = batch(4096, count), itertools.count(1000 * (count or 2))
    fresh = Contender("gpujl", lambda: gpujl.Gaussian(4096, 512, seed=next(seeds))(x))
    theirs = Contender("scikit-learn", lambda: GaussianRandomProjection(512).fit_transform(x))
    race(f"Gaussian 4096->512, new, {len(x)} rows", fresh, (theirs, "1"), x=x, laps=4)


def test_again(race, batch, matmul):
    p, x = gpujl.Gaussian(4096, 512), batch(4096)
    out = np.empty((len(x), 512), x.dtype)
    race("Gaussian 4096->512, again", ours(p, x, out), (matmul(p, x, out), "0.91"), x=x, laps=4)
