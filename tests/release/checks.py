"""Comparing today's numbers with a release's record."""

import json
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest.mock import patch

import numpy as np
from numpy.testing import assert_allclose

DATA = Path(__file__).parents[1] / "data"
# The statistic of `test_predictability` is summed in single precision, so its last digits
# depend on the processor, in every release.
SINGLE_PRECISION = {"filter-controls: test", "predictability: values"}


# Corrected since 0.3: the bootstrap's standard errors of marginal effects were too small.
CORRECTED_EFFECTS = "bootstrap: effects"


@contextmanager
def lags_before_controls():
    """Up to 0.3, lags were fitted before controls too. Make that the default again."""
    with ExitStack() as patches:
        for module in ("_input.model_data", "evaluation._methods.filters"):
            name = f"k3prf.{module}.lags_are_joint"
            patches.enter_context(patch(name, lambda asked, _: bool(asked)))
        yield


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


def assert_same_tables(name, found, expected):
    """A new design changes the numbers of AutoK3PRF, but programs give the same tables."""
    assert set(found) == {key for key in expected if key.startswith(f"{name}: ")}
    for key, now in found.items():
        old = expected[key]
        assert {**now, "values": None} == {**old, "values": None}, key
        assert np.array_equal(np.isfinite(now["values"]), np.isfinite(old["values"])), key
