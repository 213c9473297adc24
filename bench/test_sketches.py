"""Updating a sketch, against NumPy on cache-sized blocks of keys and as many threads."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gpujl
from gpujl._random import Stream, stream_key, word
from gpujl.jobs.peers import Contender
from gpujl.sketch import GaussianSketch, StableSketch, TugOfWar

SIZE, P, PRIME = 256, 1.5, 2**31 - 1
COEFFICIENTS = np.random.default_rng(0).integers(PRIME, size=(4, SIZE), dtype=np.uint64)


def uniforms(keys, stream):
    bits = word(word(stream_key(0, stream), keys)[:, None], np.arange(SIZE))
    return ((bits >> 32) + 0.5) / 2**32, np.pi * (((bits & 0xFFFFFFFF) + 0.5) / 2**32 - 0.5)


def signs(keys):
    """The usual four-wise independent family: a cubic modulo a prime."""
    value = COEFFICIENTS[0]
    for coefficient in COEFFICIENTS[1:]:
        value = value * keys[:, None] + coefficient
        value -= value // PRIME * PRIME  # NumPy vectorises this, but not %.
    return 1.0 - 2.0 * (value & 1)


def normal(keys):
    u, angle = uniforms(keys, Stream.GAUSSIAN)
    return np.sqrt(-2 * np.log(u)) * np.sin(angle)


def stable(keys):
    u, angle = uniforms(keys, Stream.STABLE)
    tail = (np.cos((1 - P) * angle) / -np.log(u)) ** ((1 - P) / P)
    return np.sin(P * angle) / np.cos(angle) ** (1 / P) * tail


@pytest.mark.parametrize(
    "sketch, entries",
    [(TugOfWar(SIZE), signs), (GaussianSketch(SIZE), normal), (StableSketch(P, SIZE), stable)],
)
def test_update(race, sketch, entries):
    rng, pool = np.random.default_rng(0), ThreadPoolExecutor(gpujl.get_num_threads())
    keys, deltas = rng.permutation(10**5).astype(np.uint64), rng.standard_normal(10**5)

    def in_numpy():
        blocks = (slice(i, i + 128) for i in range(0, len(keys), 128))
        return sum(pool.map(lambda part: deltas[part] @ entries(keys[part]), blocks))

    counters = sketch.update(keys, deltas).counters
    if entries is signs:  # Another family of signs, with the same second moment.
        assert np.mean(in_numpy() ** 2) == pytest.approx(np.mean(counters**2), rel=0.6)
    else:
        np.testing.assert_allclose(counters, in_numpy(), rtol=1e-5)
    ours = Contender("gpujl", lambda: sketch.update(keys, deltas))
    work = f"{type(sketch).__name__}, {SIZE} counters, 10^5 keys"
    race(work, ours, (Contender("NumPy", in_numpy), "5"), laps=4)
