"""Plots, drawn by Matplotlib with no display."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gpujl import _checks, _storage


def check(path: Path) -> None:
    """Fail before the work, not after it."""
    formats = _checks.require(
        "matplotlib.backend_bases", "plot"
    ).FigureCanvasBase.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise ValueError(f"cannot tell the image format of {path}: end its name in .png or .svg")


@contextmanager
def panels(path: Path, count: int, height: float = 3.8) -> Iterator[Any]:
    """Axes side by side, saved when the block ends."""
    check(path)
    figure = _checks.require("matplotlib.figure", "plot").Figure(
        (5 * count, height), layout="constrained"
    )
    axes = figure.subplots(1, count, squeeze=False)[0]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    yield axes
    with _storage.whole_file(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)


def timings(path: Path, rows: Sequence[Any]) -> None:
    works = list(dict.fromkeys(row.work for row in rows))
    with panels(path, len(works), 3) as axes:
        for panel, work in zip(axes, works, strict=True):
            mine = [row for row in reversed(rows) if row.work == work]
            bars = panel.barh(
                [row.contender for row in mine],
                [row.input_bytes / row.seconds / 1e9 for row in mine],
                color=["C0" if row.contender.startswith("gpujl") else "0.7" for row in mine],
            )
            panel.bar_label(bars, fmt="%.1f", padding=2)
            panel.set(title=work, xlabel="GB of input a second")


def audit(path: Path, report: Any, errors: np.ndarray, cosine_errors: np.ndarray) -> None:
    from scipy.stats import chi2

    with panels(path, 2) as (left, right):
        k, reach = report.out_dim, max(np.abs(errors).max(initial=0), 1e-6)
        left.hist(errors, 80, density=True, label="measured")
        grid = np.linspace(-reach, reach, 400)
        left.plot(grid, k * chi2.pdf(k * (1 + grid), k), "k", label="Gaussian matrix, in theory")
        left.set(xlabel="relative error of the squared distance", yticks=[])
        left.set_title(f"{report.in_dim} to {k} dimensions, {report.pairs:,} pairs")
        left.xaxis.set_major_formatter("{x:.0%}")
        left.margins(y=0.25)
        left.legend(frameon=False, loc="upper right")
        right.hist(cosine_errors, 80, density=True)
        right.set(xlabel="error of the cosine", yticks=[])
        right.set_title(f"recall of the {report.neighbors} nearest: {report.recall:.1%}")


def plan(path: Path, curves: dict[str, Sequence[Any]], codes: Sequence[Any]) -> None:
    """Each curve is a list of audits of one method, by rising dimension."""
    with panels(path, 2) as (left, right):
        for name, audits in curves.items():
            sizes, label = [4 * a.out_dim for a in audits], f"{name}, float32"
            left.plot(sizes, [a.distance_error.p99 for a in audits], "o-", label=label)
            right.plot(sizes, [a.recall for a in audits], "o-", label=label)
        left.plot(sizes, [a.predicted_error.p99 for a in audits], "k:", label="Gaussian, in theory")
        for bits in sorted({choice.bits for choice in codes}):
            mine = [choice for choice in codes if choice.bits == bits]
            sizes, label = [choice.size for choice in mine], f"codes, {bits}-bit"
            left.plot(sizes, [choice.error for choice in mine], "s-", label=label)
            right.plot(sizes, [choice.recall for choice in mine], "s-", label=label)
        left.set(ylabel="error of squared distances, 99th percentile", ylim=(0, 1))
        right.set(ylabel=f"recall of the {audits[0].neighbors} nearest", ylim=(0, 1.02))
        for panel in left, right:
            panel.set_xscale("log", base=2)
            panel.xaxis.set_major_formatter("{x:.0f}")
            panel.yaxis.set_major_formatter("{x:.0%}")
            panel.set_xlabel("bytes a vector")
            panel.grid(alpha=0.3)
        left.figure.legend(*left.get_legend_handles_labels(), frameon=False, loc="outside right")
