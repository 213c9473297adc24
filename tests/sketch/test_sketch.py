import itertools
import math
import pickle

import numpy as np
import pytest
import specification as spec
from helpers import python
from scipy import stats

import gpujl
from gpujl.sketch import GaussianSketch, StableSketch, TugOfWar, load
from gpujl.sketch.stable import _median

ALPHA = 1e-6
MAKERS = [TugOfWar, GaussianSketch, lambda size, **seed: StableSketch(1.5, size, **seed)]
each_kind = pytest.mark.parametrize("make", MAKERS)


def field_product(a, b):
    product = 0
    for bit in range(64):
        product ^= a << bit if b >> bit & 1 else 0
    for bit in range(127, 63, -1):
        product ^= (2**64 + 27) << (bit - 64) if product >> bit & 1 else 0
    return product


def entry(sketch, x, i):
    if isinstance(sketch, TugOfWar):
        group = spec.word(spec.key(sketch.seed, 7), i // 64)
        bits = 1 << 128 | field_product(x, field_product(x, x)) << 64 | x
        return (-1) ** sum(spec.word(group, b) >> i % 64 & 1 for b in range(129) if bits >> b & 1)
    if isinstance(sketch, GaussianSketch):
        return spec.gaussian(spec.word(spec.word(spec.key(sketch.seed, 4), x), i))
    p, (u, angle) = sketch.p, spec.uniforms(spec.word(spec.word(spec.key(sketch.seed, 8), x), i))
    tail = (math.cos((1 - p) * angle) / -math.log(u)) ** ((1 - p) / p)
    return math.sin(p * angle) / math.cos(angle) ** (1 / p) * tail


GOLDEN = [
    (TugOfWar(70, seed=9), [5, -15, 9.151112]),
    (GaussianSketch(70, seed=9), [-3.721357, 15.67231, 9.535942]),
    (StableSketch(0.1, 70, seed=9), [-4.516615e17, 7.507219e12, 2255151]),
    (StableSketch(1, 70, seed=9), [-25.05349, 11.22638, 12.28539]),
    (StableSketch(1.7, 70, seed=9), [-2.889557, -7.554291, 7.186963]),
]


@pytest.mark.parametrize("sketch, golden", GOLDEN, ids=repr)
def test_counters_follow_the_specification_and_are_frozen(sketch, golden):
    totals = {0: 1, 7: -2, 2**64 - 1: 4, 0x9D2CE64AB0F1B2A1: 8}
    sketch.update([0, 7, -1, 0x9D2CE64AB0F1B2A1], list(totals.values()))
    expected = [sum(v * entry(sketch, x, i) for x, v in totals.items()) for i in range(70)]
    np.testing.assert_allclose(sketch.counters, expected, rtol=1e-9)
    np.testing.assert_allclose([*sketch.counters[[0, 69]], sketch.norm()], golden, rtol=1e-4)


def test_signs_are_four_wise_independent():
    """Even for keys whose XOR is 0, which are dependent under any linear hash."""
    signs = [TugOfWar(2**16).update(key).counters > 0 for key in (1, 2, 4, 7)]
    patterns = sum(sign << i for i, sign in enumerate(signs))
    assert stats.chisquare(np.bincount(patterns, minlength=16)).pvalue > ALPHA


@pytest.mark.parametrize("p", [0.1, 0.5, 0.9, 1, 1.3, 2])
def test_the_sampler_and_the_median_match_scipy(p):
    draws = StableSketch(p, 100_000).update(3).counters
    shares = np.linspace(0.02, 0.98, 25)
    # Dvoretzky, Kiefer and Wolfowitz's inequality.
    bound = math.sqrt(math.log(2 / ALPHA) / (2 * len(draws)))
    assert np.abs(stats.levy_stable.cdf(np.quantile(draws, shares), p, 0) - shares).max() < bound
    assert stats.levy_stable.cdf(_median(p), p, 0) == pytest.approx(0.75, abs=1e-5)


@pytest.mark.parametrize(
    "kind, p", [(TugOfWar, 2), (GaussianSketch, 2), *((StableSketch, p) for p in (0.5, 1, 2))]
)
def test_from_error_keeps_its_promise(kind, p, rng):
    totals, eps, delta, seeds = rng.integers(1, 50, 30), 0.25, 0.05, 500
    first, failures = kind.from_error(*[p] * (kind is StableSketch), eps, delta), 0
    for seed in range(seeds):
        sketch = kind(**first._arguments | {"seed": seed}).update(np.arange(30), totals)
        ratio = sketch.moment() / np.sum(totals**p)
        assert sketch.moment() == pytest.approx(sketch.norm() ** p)
        failures += max(abs(ratio - 1), abs(ratio ** (1 / p) - 1)) > eps
    assert failures <= stats.binom.isf(ALPHA, seeds, delta)


@each_kind
def test_linearity_and_threads(make, rng):
    keys, deltas = rng.integers(0, 2**63, 3000), rng.integers(-5, 6, 3000)
    a, b = (make(300).update(keys[part], deltas[part]) for part in (slice(1000), slice(1000, None)))
    whole = make(300).update(keys, deltas)
    np.testing.assert_allclose(sum([a, b]).counters, whole.counters, atol=1e-7)
    assert (whole - a).norm() == pytest.approx(b.norm()) and (a - a).norm() == 0
    gpujl.set_num_threads(1)
    assert make(300).update(keys, deltas) == whole != a


@each_kind
def test_save_load_and_pickle(make, tmp_path):
    sketch = make(20, seed=2**64 - 1).update(["a", "é"], [0.1, -3])
    sketch.save(tmp_path / "s.json")
    assert load(tmp_path / "s.json") == sketch == pickle.loads(pickle.dumps(sketch))
    for old, new in ('"size": 20', '"size": 21'), ('"seed"', '"sead"'), ('"kind": "', '"kind": "x'):
        (tmp_path / "bad.json").write_text((tmp_path / "s.json").read_text().replace(old, new))
        with pytest.raises(ValueError, match="not a valid sketch"):
            load(tmp_path / "bad.json")


def test_keys():
    code = "import gpujl; print(gpujl.sketch.TugOfWar(64).update(['abc', 5]).counters.tolist())"
    mine = TugOfWar(64).update(np.array(["abc"])).update(np.int8(5))
    assert python(code, env={"PYTHONHASHSEED": "1"}) == str(mine.counters.tolist())
    # BLAKE2b of "abc" with an 8-byte digest is d8bb14d833d59559.
    assert TugOfWar(64).update(b"abc") == TugOfWar(64).update(0x5995D533D814BBD8)
    assert TugOfWar(64).update("5") != TugOfWar(64).update(5)
    assert TugOfWar(64).update([]).norm() == 0


def test_bad_input_leaves_the_sketch_unchanged():
    sketch = TugOfWar(8).update(1, 1e308)
    before = sketch.counters
    for error, message, keys, deltas in [
        (TypeError, "integers or strings", [1.5], 1),
        (TypeError, "integers or strings", ["a", None], 1),
        (ValueError, "64 bits", [2**64], 1),
        (ValueError, "shape", [1, 2], [1, 2, 3]),
        (ValueError, "NaN", [1], [np.nan]),
        (OverflowError, "overflow", [1], [1e308]),
    ]:
        with pytest.raises(error, match=message):
            sketch.update(keys, deltas)
    assert np.array_equal(sketch.counters, before) and sketch.norm() == 1e308


def test_unlike_sketches_do_not_merge():
    sketches = [
        TugOfWar(8),
        TugOfWar(9),
        TugOfWar(8, seed=1),
        TugOfWar(8, groups=2),
        GaussianSketch(8),
    ]
    for a, b in itertools.permutations([*sketches, StableSketch(1, 8), StableSketch(2, 8)], 2):
        with pytest.raises(ValueError, match="unlike"):
            a + b


@pytest.mark.parametrize("p", [0, 0.09, 2.1, np.nan])
def test_p_out_of_range(p):
    with pytest.raises(ValueError, match=r"\[0.1, 2\]"):
        StableSketch(p, 8)


def test_masked_entries_are_left_out():
    expected, mask = gpujl.sketch.TugOfWar(64).update([1, 3]), [0, 1, 0]
    for keys, deltas in (
        (np.ma.array([1, 2, 3], mask=mask), 1),
        ([1, 2, 3], np.ma.array([1, np.nan, 1], mask=mask)),
    ):
        assert gpujl.sketch.TugOfWar(64).update(keys, deltas) == expected
