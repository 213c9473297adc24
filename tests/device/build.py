"""Compiling the device with g++, once for each version of its source."""

import fcntl
import hashlib
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

HERE = Path(__file__).parent
FOLDER = HERE.parents[1] / "build" / "device"
FLAGS = [
    *("-std=c++20", "-O3", "-march=native", "-fPIC", "-w", "-fno-semantic-interposition"),
    *("-ffp-contract=off", "-frounding-math", "-fno-math-errno", "-fno-trapping-math"),
    *("-fno-strict-aliasing", "-fwrapv"),
]


def _gxx(*words, code=None):
    done = subprocess.run(["g++", *map(str, words)], input=code, text=True, capture_output=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stdout


def _once(name, inputs, make):
    """The file that ``make(path)`` writes, kept under a digest of its inputs."""
    target = FOLDER / hashlib.sha256(repr(inputs).encode()).hexdigest()[:16] / name
    if not target.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        with open(target.with_name("lock"), "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not target.exists():
                make(draft := target.with_name("draft"))
                draft.rename(target)
    return target


def driver():
    """``libcuda.so.1``."""
    sources = sorted(HERE.glob("*.cpp"))
    processor = _gxx("-march=native", "-dM", "-E", "-", code="")
    shared = (
        FLAGS,
        sorted(processor.splitlines()),
        [h.read_text() for h in sorted(HERE.glob("*.h"))],
    )

    def compiled(source):
        inputs = shared, source.read_text()
        return _once("part.o", inputs, lambda to: _gxx(*FLAGS, "-c", source, "-o", to))

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        parts = list(pool.map(compiled, sources))
    link = "-shared", "-Wl,-soname,libcuda.so.1", "-Wl,-Bsymbolic", *parts
    return _once("libcuda.so.1", link, lambda to: _gxx(*link, "-o", to))


def placeholder(soname, names):
    """A library of that name, whose functions answer "not supported".

    Those that only make or fill in a descriptor succeed, so that a sparse matrix can exist.
    """
    code = "".join(
        f'extern "C" int {name}() {{ return {15 * ("Mat" not in name)}; }}\n' for name in names
    )
    link = "-shared", "-fPIC", f"-Wl,-soname,{soname}", "-Wl,--default-symver", "-xc++", "-"
    return _once(soname, (link, code), lambda to: _gxx(*link, "-o", to, code=code))
