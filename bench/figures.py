"""Draws the plots in docs/: ``python bench/figures.py EMBEDDINGS.npy``."""

import sys
from pathlib import Path

import numpy as np
from sklearn.random_projection import GaussianRandomProjection, SparseRandomProjection

import gpujl
from gpujl.jobs.peers import wall_clock
from gpujl.quality import plan, plots

DOCS = Path(__file__).parents[1] / "docs"


def dimensions(x):
    """PCA is fitted on one half of the rows, and every method is measured on the other."""
    fitted, held = np.split(np.random.default_rng(0).permutation(x[: len(x) // 2 * 2]), 2)
    axes = np.linalg.svd(fitted - fitted.mean(axis=0), full_matrices=False)[2]
    dims = [16, 32, 64, 128, 256, 384, 512]
    curves = {
        "FJLT": [gpujl.audit(held, gpujl.project(held, k)) for k in dims],
        "PCA": [gpujl.audit(held, held @ axes[:k].T) for k in dims],
    }
    codes = plan.codes(plan.baseline_of(held, 10, 0), 0)
    plots.plan(DOCS / "dimensions.png", curves, codes)
    print(*codes, sep="\n")
    for name, audits in curves.items():
        for a in audits:
            print(
                f"{name}, {a.out_dim}: 99% error {a.distance_error.p99:.1%}, recall {a.recall:.1%}"
            )


def speed_and_error(d=4096, k=512):
    """No side preallocates, since scikit-learn cannot."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((2**26 // d, d), np.float32)
    ours = [
        gpujl.FJLT,
        gpujl.Rotation,
        gpujl.SRHT,
        gpujl.SparseJL,
        gpujl.Gaussian,
        gpujl.Orthogonal,
    ]
    calls = {kind.__name__: kind(d, k) for kind in ours}
    calls["SparseJL nnz=1"] = gpujl.SparseJL(d, k, nnz=1)
    for name, kind in ("Gaussian", GaussianRandomProjection), ("sparse", SparseRandomProjection):
        calls[f"scikit-learn {name}"] = kind(k, random_state=0).fit(x[:1]).transform
    seconds = {
        name: min(wall_clock(lambda c=c: c(x)) for _ in range(7)) for name, c in calls.items()
    }
    inputs = {"dense rows": x[:400], "one-hot rows": np.eye(d, dtype=np.float32)[:400]}
    with plots.panels(DOCS / "speed-error.png", 2, 4.4) as axes:
        for panel, (title, rows) in zip(axes, inputs.items(), strict=True):
            for (name, call), marker in zip(calls.items(), "ohsD^vPX*", strict=True):
                error = gpujl.audit(rows, call(rows)).distance_error.worst
                panel.plot(x.nbytes / seconds[name] / 1e9, error, marker, markersize=9, label=name)
                print(f"{title}, {name}: {seconds[name] * 1e3:.0f} ms, worst error {error:.1%}")
            panel.set(xscale="log", xlabel="GB of input a second", ylim=(0, 1.3), title=title)
            panel.set_xticks(ticks := [0.1, 0.2, 0.5, 1, 2, 5, 10], map(str, ticks))
            panel.minorticks_off()
            panel.yaxis.set_major_formatter("{x:.0%}")
            panel.grid(alpha=0.3)
        axes[0].set_ylabel("worst error of 79,800 squared distances")
        axes[0].legend(loc="upper center", ncols=2, title=f"{d} to {k} dimensions")


if __name__ == "__main__":
    dimensions(np.load(sys.argv[1]).astype(np.float32))
    speed_and_error()
