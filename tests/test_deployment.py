"""gpujl where it is deployed: no JIT, a zip, no writable folder, many processes, and Ctrl-C."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from helpers import python

import gpujl

AGREES = """
import sys, ml_dtypes, numpy as np, gpujl
for dtype in sys.argv[1:]:
    x = np.arange(64).astype(dtype)
    got, expected = (gpujl.flip_signs(x, 5, backend=name) for name in ("cpu", "reference"))
    assert np.array_equal(got, expected)
print(gpujl.__file__)
"""


def test_with_the_jit_disabled(tmp_path):
    code = AGREES + "p = gpujl.FJLT(64, 8); assert np.allclose(p(x), p.matrix() @ x, atol=1e-3)"
    python(code, "float32", env={"NUMBA_DISABLE_JIT": "1", "NUMBA_CACHE_DIR": str(tmp_path)})
    assert list(tmp_path.rglob("*.nbc"))


def test_from_a_zip_with_no_writable_folder(tmp_path):
    shutil.copytree(
        Path(gpujl.__file__).parent, tmp_path / "src/gpujl", ignore=lambda *_: ["__pycache__"]
    )
    archive = shutil.make_archive(tmp_path / "lib", "zip", tmp_path / "src")
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], f"{archive}/no")
    printed = python(AGREES, "float32", env={"PYTHONPATH": archive} | nowhere, cwd=tmp_path)
    assert printed.startswith(archive)


def test_concurrent_first_use_of_both_16_bit_types(tmp_path):
    """Each process stalls before a file of the cache appears, so that their writes overlap."""
    stall = "import os, time; put = os.replace; os.replace = lambda *a: (time.sleep(1), put(*a))"
    env = {"NUMBA_CACHE_DIR": str(tmp_path)}
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda t: python(stall + AGREES, t, env=env), ["float16", "bfloat16"]))
    files = {path: path.stat().st_ino for path in tmp_path.rglob("*.nbc")}
    python(AGREES, "float16", "bfloat16", env=env)
    assert len(files) == 2 and all(path.stat().st_ino == n for path, n in files.items())


INTERRUPTED = """
import signal, numpy as np, gpujl
call = lambda n: {}
call(64)
signal.signal(signal.SIGALRM, signal.default_int_handler)
signal.setitimer(signal.ITIMER_REAL, 0.5)
try:
    call(2**20)
except KeyboardInterrupt:
    print("stopped")
"""


@pytest.mark.parametrize(
    "call",
    [
        "gpujl.sketch.GaussianSketch(n).update(np.arange(n))",
        "gpujl.sketch.TugOfWar(16 * n).update(np.arange(4 * n))",
        "gpujl.SparseJL(n, 64)(np.broadcast_to(np.ones(n, 'f'), (n, n)))",
        "gpujl.Gaussian(n, n)(np.ones(n, 'f'))",
    ],
)
def test_ctrl_c_stops_a_call_that_would_take_hours(call):
    assert python(INTERRUPTED.format(call), timeout=200) == "stopped"
