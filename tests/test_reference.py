"""The docstrings' examples run, and the reference shows what is public and no more."""

import doctest
import importlib
import inspect
import pkgutil
import re
import runpy
from copy import deepcopy
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

import k3prf

DOCS = Path(__file__).parent.parent / "docs"
EXAMPLES = {
    found.name: found
    for module in pkgutil.walk_packages(k3prf.__path__, "k3prf.")
    for found in doctest.DocTestFinder().find(importlib.import_module(module.name))
    if found.examples
}
fred_md = cache(k3prf.datasets.load_fred_md)


@pytest.fixture(scope="module")
def reference():
    if not DOCS.exists():
        pytest.skip("The docs are not beside the tests")
    return SimpleNamespace(**runpy.run_path(str(DOCS / "_ext" / "reference.py")))


@pytest.fixture
def classes(reference):
    return {name: cls for name, cls in reference.public().items() if inspect.isclass(cls)}


@pytest.mark.parametrize("name", sorted(EXAMPLES))
def test_example(name, tmp_path, monkeypatch):
    # Reading the file would take longer than most examples do.
    monkeypatch.setattr(k3prf.datasets, "load_fred_md", lambda: deepcopy(fred_md()))
    monkeypatch.chdir(tmp_path)
    example, report = EXAMPLES[name], []
    example.globs = {"__name__": "__main__"}  # a reader has none of the module's names
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    with pd.option_context("display.width", 80, "display.max_columns", 20):
        failed = runner.run(example, out=report.append).failed
    assert not failed, "".join(report)
    assert not list(tmp_path.iterdir())


def test_many_docstrings_have_examples():
    assert len(EXAMPLES) >= 25


def test_every_public_name_is_in_the_reference(reference):
    listed = []
    for line in (DOCS / "api.rst").read_text(encoding="utf-8").splitlines():
        if found := re.fullmatch(r"\.\. (?:current)?module:: (\S+)", line):
            module = found[1]
        elif found := re.fullmatch(r"   ~?([\w.]+)", line):
            listed.append(f"{module}.{found[1]}")
    assert sorted(listed) == sorted(reference.public())
    modules = [getattr(k3prf, name) for name in k3prf.__all__]
    assert {m.__name__ for m in modules if inspect.ismodule(m)} <= set(reference.MODULES)


def test_a_constructor_is_shown_only_if_its_arguments_are_explained(reference, classes):
    for name, cls in classes.items():
        shown = reference.hide_constructor(None, "class", name, cls, {}, "", None) is None
        takes_parameters = "\nParameters\n" in inspect.getdoc(cls)
        assert shown == (takes_parameters or cls.__name__ in ("Linear", "Sample")), name


def test_kernels_show_no_hooks(reference):
    for name in k3prf.kernels.__all__:
        assert reference.members(getattr(k3prf.kernels, name)) == ([], [])


def test_all_that_is_shown_has_its_own_text_without_private_classes(reference, classes):
    bases = {base for cls in classes.values() for base in cls.__mro__}
    private = "|".join(base.__name__ for base in bases - set(classes.values()))
    shown = dict(reference.public())
    for name, cls in classes.items():
        methods, properties = reference.members(cls)
        shown |= {f"{name}.{m}": getattr(cls, m) for m in methods + properties}
        assert all(text for _, text in reference.fields(cls).values()), name
    for name, value in shown.items():
        assert value.__doc__, name
        assert not re.search(rf"`({private})[`.]|k3prf[\w.]*\._", value.__doc__), name


@pytest.mark.parametrize(
    ("code", "target"),
    [
        ("AutoK3PRF", "k3prf.AutoK3PRF"),
        ("k3prf.backtest", "k3prf.backtest"),
        ("read_panel", "k3prf.datasets.read_panel"),
        ("datasets.load_fred_md()", "k3prf.datasets.load_fred_md"),
        ("K3PRFResults.test_linearity", "k3prf.K3PRFResults.test_linearity"),
        ("FredData.levels", "k3prf.datasets.FredData.levels"),
        ("k3prf", None),
        ("forecast", None),
        ("np.load", None),
        ("Gaussian.base", None),
        ("backtest(panel)", None),
    ],
)
def test_inline_code_links_to_exact_names_only(reference, code, target):
    assert reference.target_of(code) == target
