"""The code in the README, the manual and the docstrings runs."""

import doctest
import importlib
import os
import pkgutil
import re
import shlex
from pathlib import Path

import pytest

import k3prf
from k3prf.cli import main

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(
    r"(?:^|/)k3prf ((?:forecast|nowcast|backtest|rates)[^#\n]*)", re.MULTILINE
)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch, pyplot):
    text = page.read_text(encoding="utf-8")
    for link in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", text):
        assert (page.parent / link).exists() or not link.endswith(".md"), link
    blocks = BLOCK.findall(text)
    online = any(re.search(r"fetch_fred|Replication\(", code) for _, code in blocks)
    if online and not os.environ.get("K3PRF_FRED_QD"):
        pytest.skip("K3PRF_FRED_QD does not name a FRED-QD file")
    if online:
        monkeypatch.setenv("K3PRF_FRED_QD", os.path.abspath(os.environ["K3PRF_FRED_QD"]))
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "__main__"}
    for language, code in blocks:
        if language == "python":
            exec(compile(code, page.name, "exec"), scope)
        else:
            for command in COMMAND.findall(code):
                assert main(shlex.split(command)) == 0, command


def test_docstrings():
    names = [m.name for m in pkgutil.walk_packages(k3prf.__path__, "k3prf.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 5
    assert sum(result.failed for result in results) == 0


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs" / "api.rst").read_text(encoding="utf-8")
    for name in k3prf.__all__:
        public = getattr(k3prf, name)
        if hasattr(public, "__all__"):
            assert f"automodule:: k3prf.{name}" in reference
            assert all(getattr(public, member).__doc__ for member in public.__all__)
        elif callable(public):
            assert f":: k3prf.{name}\n" in reference
