"""A wheel, built from the sdist, works away from the checkout."""

import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
from helpers import python

import gpujl

ROOT = Path(__file__).parents[1]
JOB = """
from gpujl.backends.cupy.sources import FOLDER
from gpujl.cli import main
assert main("project in.npy out.npy --dim 16 --backend reference".split()) == 0
print(FOLDER)
"""


def test_the_wheel_runs_the_main_job_and_carries_the_kernels(tmp_path, rng):
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True, cwd=tmp_path)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site := tmp_path / "site")
    assert {p.name for p in site.iterdir()} == {"gpujl", f"gpujl-{gpujl.__version__}.dist-info"}
    np.save(tmp_path / "in.npy", x := rng.standard_normal((5, 100)))
    folder = Path(python(JOB, cwd=tmp_path, env={"PYTHONPATH": str(site)}).splitlines()[-1])
    assert folder == site / "gpujl" / "kernels"
    assert {p.name for p in folder.iterdir()} == {p.name for p in (ROOT / "kernels").iterdir()}
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), gpujl.project(x, 16))
