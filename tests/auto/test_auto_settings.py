"""Every setting of the automatic forecaster reaches a number that users see."""

from dataclasses import fields
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from k3prf import AutoK3PRF
from k3prf.auto._settings import AutoSettings

# For each field: another value, and a target on which it must matter.
CHANGES = {
    "persistent": (2, "plain"),
    "near_zero": (0.9, "swings"),
    "clearly_in_logs": (0.1, "swings"),
    "control_lags": (1, "taxed"),
    "control_rounds": (1, "taxed"),
    "lags_per_root": (1.2, "plain"),
    "fewest_lags": (10, "plain"),
    "most_lags": (5, "plain"),
    "recent_lags": (6, "shocked"),
    "gross": (4, "shocked"),
    "lags_apart": (8, "plain"),
    "first_values": (8, "plain"),
    "lag_penalty": (10, "plain"),
    "calm": (0.8, "plain"),
    "calm_span": (4, "plain"),
    "calm_rounds": (1, "plain"),
    "smooth": (2, "plain"),
    "spans": ((1, 4, 24), "plain"),
    "limit": (1.5, "plain"),
    "gaussian_spans": (1, "plain"),
    "bandwidths": ((0.5, 1, 2), "plain"),
    "shares": ((0.6, 0.2, 0.2), "plain"),
    "gaussian_share": (0.8, "plain"),
    "relevance": (1, "plain"),
    "factors": ((1,), "plain"),
    "outlier": (1, "plain"),
    "recency": (8, "plain"),
    "nearby_horizons": (False, "plain"),
    "sum_kernels": (False, "plain"),
    "surprise_span": (2, "plain"),
    "surprise_share": (0.2, "plain"),
    "extreme": (1, "shocked"),
    "extreme_decay": (0, "shocked"),
    "panel_power": (0.1, "plain"),
    "panel_floor": (1, "plain"),
    "cap_errors": (False, "shocked"),
    "even_draws": (100, "plain"),
}
# These have tests of their own below.
THRESHOLDS = {"fewest_pairs", "exact_rows", "landmarks"}


def numbers(target):
    """Fit one of the targets, and return its forecasts and intervals in two units."""
    rng = np.random.default_rng(0)
    x, (noise, tax) = rng.standard_normal((90, 4)), rng.standard_normal((2, 90))
    y, time = np.roll(x[:, 0] + x[:, 1] ** 2, 1) + noise, np.arange(90)
    high = np.interp(time, [40, 45, 65, 70], [0.01, 1, 1, 0.01])
    targets = {
        "plain": y,
        "taxed": y + tax,
        "shocked": y + 60 * (time == 85),
        # It has no trend, and clearly moves by shares: mostly while it is high.
        "swings": 5 * np.exp(high * (1.3 + 0.08 * noise)),
    }
    controls, future = (tax, [0, 0]) if target == "taxed" else (None, None)
    res = AutoK3PRF(targets[target], x, horizon=2, controls=controls).fit()
    forecasts = (res.get_forecast(units=u, controls=future) for u in (None, "change"))
    return np.array([forecast.summary_frame() for forecast in forecasts])


usual_numbers = cache(numbers)


def test_no_setting_is_left_out():
    names = {field.name for field in fields(AutoSettings)}
    assert CHANGES.keys() | THRESHOLDS == names


@pytest.mark.parametrize("name", CHANGES)
def test_a_setting_changes_the_forecast_or_its_interval(name, redesign):
    value, target = CHANGES[name]
    usual = usual_numbers(target)
    redesign(**{name: value})
    assert np.abs(numbers(target) / usual - 1).max() > 1e-5


def test_the_fewest_pairs_are_enough(y, x, redesign):
    # Of 90 rows, three have too short a past, and the last has no outcome.
    redesign(fewest_pairs=86)
    assert AutoK3PRF(y, x).fit().nobs == 86
    redesign(fewest_pairs=87)
    with pytest.raises(ValueError, match="Too few rows"):
        AutoK3PRF(y, x).fit()


def test_only_a_longer_sample_than_exact_rows_gets_landmarks(y, x, redesign):
    def forecast(**settings):
        redesign(**settings)
        return AutoK3PRF(y, x).fit().forecast().item()

    exact = forecast(exact_rows=None)
    assert_allclose(forecast(exact_rows=90, landmarks=5), exact, 1e-12)
    assert abs(forecast(exact_rows=89, landmarks=5) - exact) > 1e-3
    # With every row as a landmark, nothing is lost.
    assert_allclose(forecast(exact_rows=89, landmarks=90), exact, 1e-5)
