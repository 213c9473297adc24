"""Racing gpujl against its peers, and the table of ratios that ``make bench`` prints."""

import math
import time
from dataclasses import replace

import numba
import numpy as np
import pytest

import gpujl
from gpujl._threads import limit_blas
from gpujl.jobs import peers

SIZE = 2**28  # Bytes of float32 input.
LAP = 0.02  # Short calls are repeated for about this many seconds.
SPIN = 0.15  # The threads of BLAS and OpenMP spin for less than this after their work.
HEADER = "work | gpujl | its error | against | time | its error | ratio | target"
rows = []


@pytest.fixture(scope="session")
def batch():
    """Standard normal rows of a width: 256 MiB of float32 unless ``count`` is given."""
    values = np.random.default_rng(0).standard_normal(SIZE // 4, np.float32)

    def make(width, count=None):
        count = count or len(values) // width
        return np.resize(values, (count, width))

    return make


@numba.njit(nogil=True, fastmath=True)
def _fold(x, out):
    for r in range(len(x)):
        row, target = x[r], out[r]
        for j in range(len(target)):
            target[j] = row[j]
        for first in range(len(target), len(row), len(target)):
            part = row[first:]
            for j in range(min(len(target), len(part))):
                target[j] += part[j]


@pytest.fixture
def limit():
    """A loop on as many threads that reads ``x`` and writes ``out``."""
    return lambda x, out: peers.memory_pass("the limit", _fold, x, out)


@pytest.fixture
def matmul():
    """By a stored matrix of a projection's shape."""
    return lambda p, x, out: peers.matmul(gpujl.Gaussian(p.in_dim, p.out_dim).matrix().T, x, out)


def _repeated(contender):
    """The contender with a call that lasts a lap, and the calls in it."""
    contender.call()  # It may compile.
    count = max(1, int(LAP / contender.seconds()))
    count = count if count == 1 else max(1, int(LAP / contender.seconds()))

    def lap():
        for _ in range(count):
            contender.call()

    return replace(contender, call=lap), count


@pytest.fixture
def race(benchmark):
    """Validates, then times gpujl and each peer in turn, so that both meet the same noise.

    ``others`` are (contender, target) pairs. The best lap of each counts.
    """

    def run(work, ours, *others, x=None, laps=7):
        field = [ours, *(peer for peer, _ in others)]
        errors = [None if x is None else contender.validate(x) for contender in field]
        repeated, best = [_repeated(contender) for contender in field], [math.inf] * len(field)

        def the_others():
            for i, (contender, count) in list(enumerate(repeated))[1:]:
                best[i] = min(best[i], contender.seconds() / count)
                time.sleep(SPIN)

        benchmark.pedantic(repeated[0][0].call, setup=the_others, rounds=laps)
        best[0] = benchmark.stats.stats.min / repeated[0][1]
        for (peer, target), seconds, error in zip(others, best[1:], errors[1:], strict=True):
            rows.append((work, best[0], errors[0], peer.name, seconds, error, target))
            benchmark.extra_info[peer.name] = {"seconds": seconds, "median_error": error}

    with limit_blas():
        yield run


@pytest.fixture
def note(record_property):
    """A figure that is no ratio, printed below the table."""
    return lambda text: record_property("note", text)


def _time(seconds):
    unit, name = (1e-6, "µs") if seconds < 1e-3 else (1e-3, "ms") if seconds < 1 else (1, "s")
    return f"{seconds / unit:.3g} {name}"


def _error(error):
    return "" if error is None else f"{error:.1%}"


def pytest_terminal_summary(terminalreporter):
    say = terminalreporter.write_line
    say(f"\n{gpujl.get_num_threads()} threads. A ratio is the other's time over gpujl's.")
    say("An error is the median error of squared distances.\n")
    say(f"| {HEADER} |\n|" + "---|" * (HEADER.count("|") + 1))
    for work, ours, our_error, name, seconds, error, target in rows:
        mine, theirs = (_time(ours), _error(our_error)), (name, _time(seconds), _error(error))
        say("| " + " | ".join([work, *mine, *theirs, f"{seconds / ours:.2f}", target]) + " |")
    if ratios := [row[4] / row[1] for row in rows if row[3] == "fht_cpu"]:
        say(f"\nfwht against fht_cpu, geometric mean: {np.exp(np.mean(np.log(ratios))):.2f}")
    for report in terminalreporter.stats.get("passed", []):
        for _, text in report.user_properties:
            say(text)
