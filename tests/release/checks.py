"""Comparing today's numbers with a release's record."""

import json
from pathlib import Path

from numpy.testing import assert_allclose

DATA = Path(__file__).parents[1] / "data"


def recorded(release, name):
    return json.loads((DATA / f"release{release}" / f"{name}.json").read_text())


def assert_same(found, expected):
    """Check each result that was found, and name all that differ."""
    assert found
    problems = []
    for name, result in found.items():
        old = expected[name]
        try:
            for labels in old.keys() - {"values"}:
                assert result[labels] == old[labels], f"{result[labels]} != {old[labels]}"
            assert_allclose(result["values"], old["values"], 1e-7, 1e-14, strict=True)
        except AssertionError as error:
            problems.append(f"{name}: {error}")
    assert not problems, "\n\n".join(problems)
