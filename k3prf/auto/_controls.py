"""The effects of controls: a regression whose errors follow an autoregression."""

import numpy as np

from k3prf._core.pairs import lagged
from k3prf._core.seasons import Calendar, mean_by_place
from k3prf._runtime.types import Array, Mask

_LAGS = 4
_ROUNDS = 4


def _cochrane_orcutt(y: Array, controls: Array, calendar: Calendar) -> Array:
    """Return β in y_t = β′c_t + a mean for each place + u_t, where u is an AR."""
    rows = np.arange(len(y))
    runs = lagged(np.vstack([y, controls]), np.arange(_LAGS + 1), rows)
    whole = ~np.isnan(runs).any(axis=(0, 1))
    flat = runs[..., whole].reshape(-1, whole.sum())
    flat = flat - mean_by_place(flat, calendar.at(rows[whole]), calendar.period)
    runs = flat.reshape(*runs.shape[:2], -1)  # (y and the controls, lags, dates)

    # A control that the season explains in full has no effect of its own.
    sizes = np.nanstd(controls, axis=1)
    varies = runs[1:, 0].std(axis=1) > 1e-8 * sizes
    scales = np.where(varies, sizes, np.inf)

    polynomial = np.r_[1, -1, np.zeros(_LAGS - 1)]  # changes are safe to start from
    for _ in range(_ROUNDS):
        filtered = polynomial @ runs
        effects = np.linalg.lstsq(filtered[1:].T / scales, filtered[0], 1e-8)[0] / scales
        errors = runs[0] - np.tensordot(effects, runs[1:], 1)
        polynomial = np.r_[1, -np.linalg.lstsq(errors[1:].T, errors[0])[0]]
    return np.asarray(effects, float)


def control_effects(
    series: Array, controls: Array, calendar: Calendar | None, seasonal: Mask
) -> Array:
    """Return ``(targets, controls)``."""
    constant = Calendar(1, np.zeros(1, np.intp))
    effects = [
        _cochrane_orcutt(y, controls, calendar if calendar and has_one else constant)
        for y, has_one in zip(series, seasonal, strict=True)
    ]
    return np.array(effects)
