"""``make test-setups``: the suite on the versions that hosted notebooks have, and on others.

Each set-up gets an environment in ``build/setups``, where installing gpujl must upgrade nothing.
Name some to run only those. Each needs its Python, as ``python3.13``, on the PATH.
"""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
BESIDE = "scipy ml_dtypes threadpoolctl tqdm pytest pytest-xdist hypothesis pandas pyarrow h5py"
BESIDE += " safetensors gensim scikit-learn matplotlib polars"
FRAMEWORKS = "torch==2.11.* dask[array,distributed] onnxruntime onnxscript sentence-transformers"
FRAMEWORKS += " mypy"
CU12 = "nvidia-cuda-nvrtc-cu12 nvidia-cuda-runtime-cu12"
# The Python, the packages, the driver's CUDA, and the devices on which `gpujl doctor` runs too.
SETUPS = {
    "colab": (
        "3.13",
        f"numpy==2.1.3 numba==0.61.2 cupy-cuda13x==14.0.1 numba-cuda[cu13]==0.28.2 {FRAMEWORKS}",
        "13.0",
        [75],
    ),
    "kaggle": (
        "3.12",
        "numpy==2.0.2 numba==0.60.0 cupy-cuda12x==14.0.1 numba-cuda[cu12]==0.22.2",
        "12.6",
        [60, 70],
    ),
    "newest": ("3.13", "numpy>=2.5 cupy-cuda13x numba-cuda[cu13]", "13.0", [120]),
    "cupy13": ("3.12", f"cupy-cuda12x==13.6.0 numba-cuda[cu12] {CU12}", "12.2", [86]),
}
# These need the project's tools. The others need torch, whose gigabytes only one set-up takes.
LEFT_OUT, NEED_TORCH = "test_docs.py test_packaging.py", " frameworks test_frozen.py test_plans.py"


def run(name):
    python, packages, driver, archs = SETUPS[name]
    folder = ROOT / "build" / "setups" / name
    subprocess.run([f"python{python}", "-m", "venv", folder], check=True)

    def there(*words):
        env = dict(os.environ)
        if name == "cupy13":  # It looks for a toolkit on the system, and not in wheels.
            env["LD_LIBRARY_PATH"] = ":".join(map(str, folder.glob("lib/*/*/nvidia/*/lib")))
            env["CUDA_PATH"] = str(next(folder.glob("lib/*/*/nvidia/cuda_runtime"), ""))
        return (
            subprocess.run([folder / "bin" / "python", *words], cwd=ROOT, env=env).returncode == 0
        )

    def installed():
        freeze = folder / "bin" / "pip", "freeze", "--exclude", "gpujl"
        return set(subprocess.check_output(freeze, text=True).splitlines())

    assert there("-m", "pip", "install", "-q", "--no-compile", *packages.split(), *BESIDE.split())
    before = installed()
    assert there("-m", "pip", "install", "-q", "-e", ".") and installed() >= before
    doctors = [
        there("tests/device", "--sm", str(arch), "--driver", driver, "gpujl", "doctor")
        for arch in archs
    ]
    paths = LEFT_OUT + NEED_TORCH * ("torch" not in packages)
    left_out = [f"--ignore=tests/{path}" for path in paths.split()]
    only = ["tests/backends/cuda", "tests/device"] if name in ("newest", "cupy13") else left_out
    return there("-m", "pytest", "-q", "-n", "auto", "--dist", "worksteal", *only) and all(doctors)


if __name__ == "__main__":
    failed = [name for name in sys.argv[1:] or SETUPS if not run(name)]
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
