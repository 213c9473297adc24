"""The code in the README, the docs and the docstrings runs, and prints what they show."""

import doctest
import importlib
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest

import gpujl

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NUMBER = re.compile(r"-?\d[\d,]*\.?\d*")


def assert_same_text(printed, shown):
    """Measured figures may move a little with the versions of NumPy, Python and the model."""
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split(), printed
    got, expected = (
        [float(n.replace(",", "")) for n in NUMBER.findall(t)] for t in (printed, shown)
    )
    assert got == pytest.approx(expected, rel=0.1), printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page, cli, capsys, gpu, monkeypatch, rng):
    from emulator import cupy

    if page.name == "gpu.md":
        monkeypatch.setitem(sys.modules, "cupy", cupy)
    Path("shards").mkdir()
    for name in "corpus", "queries", "shards/0", "shards/1":
        np.save(name, np.float32(rng.standard_normal((300, 20)) @ rng.standard_normal((20, 768))))
    names, printed = {"__name__": "__main__"}, ""
    for language, code in re.findall(r"^```(.*)\n((?s:.*?))^```$", page.read_text(), re.M):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            printed = capsys.readouterr().out
        elif language == "python not-run":
            compile(code, page.name, "exec")
        elif language == "text":
            assert_same_text(printed, code)
        elif language == "sh":
            for words in (shlex.split(line, comments=True) for line in code.splitlines()):
                if words[0] == "make":
                    assert f"\n{words[1]}:" in (ROOT / "Makefile").read_text()
                else:
                    assert words[0].endswith("gpujl")
                    cli(*words[1:], *["--backend", "cpu"] * (words[1] == "project"))
        else:
            assert language in ("json", "console")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([\w./-]+)#?([\w-]*)\)", page.read_text()):
        path = page.parent / target
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def test_docstrings():
    for path in ROOT.glob("gpujl/**/*.py"):
        if ">>>" in path.read_text():
            module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
            failed, tried = doctest.testmod(module, extraglobs={"np": np, "gpujl": gpujl})
            assert tried and not failed, path
