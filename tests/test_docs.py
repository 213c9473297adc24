"""The code in the README, the docs and the docstrings runs, and prints what they show."""

import doctest
import inspect
import re
import shlex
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


def model_in_reach():
    """Whether the model is cached, or the hub answers at once."""
    import huggingface_hub as hub

    model = "sentence-transformers/all-MiniLM-L6-v2", "model.safetensors"
    if hub.try_to_load_from_cache(*model):
        return True
    try:
        return bool(hub.get_hf_file_metadata(hub.hf_hub_url(*model), timeout=10))
    except Exception:  # Each version has errors of its own for a hub out of reach.
        return False


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page, cli, capsys, gpu, rng):
    Path("shards").mkdir()
    for name in "corpus", "queries", "shards/0", "shards/1":
        np.save(name, np.float32(rng.standard_normal((300, 20)) @ rng.standard_normal((20, 768))))
    names, printed = {"__name__": "__main__"}, ""
    for language, code in re.findall(r"^```(.*)\n((?s:.*?))^```$", page.read_text(), re.M):
        if language == "python" and "SentenceTransformer(" in code and not model_in_reach():
            pytest.skip("the rest of this page needs a model, and no hub is in reach")
        elif language == "python":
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
                    cli(*words[1:])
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


def public():
    """Each public function and class, and each method that gpujl adds to a class."""
    for module in gpujl, gpujl.sketch, gpujl.sklearn, gpujl.torch, gpujl.sentence_transformers:
        for name in module.__all__:
            yield pytest.param(module, getattr(module, name), id=f"{module.__name__}.{name}")


@pytest.mark.parametrize("module, value", list(public()))
def test_docstrings(module, value, cli):
    import torch

    sections = {
        "Examples": True,
        "Returns": inspect.isfunction(value) and value.__name__[:3] != "set",
    }
    sections["Parameters"] = value is not gpujl.Audit and bool(inspect.signature(value).parameters)
    for title in filter(sections.get, sections):
        assert f"{title}\n{'-' * len(title)}\n" in inspect.cleandoc(value.__doc__), title
    names = {"np": np, "gpujl": gpujl, "torch": torch} | {
        n: getattr(module, n) for n in module.__all__
    }
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    for example in doctest.DocTestFinder().find(value, value.__name__, False, names):
        runner.run(example)
    assert runner.tries and not runner.failures
