"""The target on its own past: one regression, used directly or iterated."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from k3prf._core.least_squares import linear_forecast, regress
from k3prf._core.pairs import Pairs
from k3prf._runtime.types import Array


class LagRule(NamedTuple):
    """The forecast ``intercept + slopes · (y_t, y_{t-1}, ...)`` of each target."""

    intercept: Array  # (targets,)
    slopes: Array  # (targets, lags)

    def apply(self, lags: Array) -> Array:
        return linear_forecast(self.intercept, self.slopes, lags)


def remove_lags(pairs: Pairs) -> tuple[Pairs, LagRule]:
    """Regress the target on its lags. Return the pairs of its residual, and the rule.

    Joint lags are left for pass 3, and their rule here is zero.
    """
    targets, lags, _ = pairs.lags.shape
    if not lags or pairs.joint:
        return pairs, LagRule(np.zeros(targets), np.zeros((targets, lags)))
    regression = regress(pairs.y, pairs.lags, pairs.mask)
    return replace(pairs, y=regression.resid), LagRule(*regression.coefficients())


def step_weights(horizon: int, aggregate: str | None, delay: int = 0) -> Array:
    """Return the target as weights on the periods after the last known one.

    If that lies `delay` periods before the origin, the first `delay` periods are past.
    """
    weights = np.zeros(delay + horizon)
    if aggregate is None:
        weights[-1] = 1
    elif aggregate == "sum":
        weights[delay:] = 1
    else:
        weights[delay:] = 1 / horizon
    return weights


def without_explosive_roots(slopes: Array) -> Array:
    """Move explosive roots back to the unit circle, or long horizons would blow up."""
    order = slopes.shape[-1]
    # Slopes whose sizes sum to less than one have no such root.
    risky = np.abs(slopes).sum(axis=-1) >= 1
    if not risky.any():
        return slopes
    companion = np.tile(np.eye(order, k=-1), (risky.sum(), 1, 1))
    companion[:, 0] = slopes[risky]
    radius = np.abs(np.linalg.eigvals(companion)).max(axis=1)
    # Dividing slope k by r^k divides every root by r.
    stable = slopes.copy()
    stable[risky] /= np.maximum(radius, 1)[:, None] ** np.arange(1, order + 1)
    return stable


def fit_one_step(one_step: Pairs) -> LagRule:
    """Return the autoregression of y_{t+1}, with no explosive root."""
    slopes = without_explosive_roots(remove_lags(one_step)[1].slopes)
    intercept = one_step.y.mean(axis=1) - np.vecdot(slopes, one_step.lags.mean(axis=2))
    return LagRule(intercept, slopes)


def iterate(rule: LagRule, weights: Array) -> LagRule:
    """Return the rule for Σ_s weights[s] ŷ_{t+1+s}, where `rule` gives ŷ_{t+1}."""
    targets, order = rule.slopes.shape
    # The state (y_t, ..., y_{t-p+1}, 1) moves one period on when multiplied by A.
    transition = np.zeros((targets, order + 1, order + 1))
    transition[:, 0, :order] = rule.slopes
    transition[:, 0, order] = rule.intercept
    transition[:, 1:order, : order - 1] = np.eye(order - 1)
    transition[:, order, order] = 1

    # So ŷ_{t+s} is the first row of A^s, times the state.
    first_row = transition[:, :1]
    total = weights[0] * first_row
    for weight in weights[1:]:
        first_row = first_row @ transition
        total += weight * first_row
    return LagRule(intercept=total[:, 0, order], slopes=total[:, 0, :order])
