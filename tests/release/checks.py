"""Comparing today's numbers with a release's record."""

import json
from pathlib import Path

from numpy.testing import assert_allclose

DATA = Path(__file__).parents[1] / "data"
# The statistic of `test_predictability` is summed in single precision, so its last digits
# depend on the processor, in every release.
SINGLE_PRECISION = {"filter-controls: test", "predictability: values"}


def recorded(release, name):
    return json.loads((DATA / f"release{release}" / f"{name}.json").read_text())


def assert_same(found, expected):
    """Check each result that was found, and name all that differ."""
    assert found
    problems = []
    for name, result in found.items():
        old = expected[name]
        atol = 1e-6 if name in SINGLE_PRECISION else 1e-14
        if name.endswith(": news"):  # a part that is zero is a difference of two forecasts
            atol = 1e-11
        try:
            for labels in old.keys() - {"values"}:
                assert result[labels] == old[labels], f"{result[labels]} != {old[labels]}"
            assert_allclose(result["values"], old["values"], 1e-7, atol, strict=True)
        except AssertionError as error:
            problems.append(f"{name}: {error}")
    assert not problems, "\n\n".join(problems)
