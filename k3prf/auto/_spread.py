"""The spread of a forecast: the target's recent surprises, times a filter of the panel."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from k3prf._core.autoregression import remove_lags
from k3prf._core.averages import relevant_filters
from k3prf._core.estimator import Training
from k3prf._core.folds import held_out_errors
from k3prf._core.pairs import Pairs
from k3prf._core.robust import clip_targets
from k3prf._core.sample import Origins
from k3prf._runtime.types import Array
from k3prf.auto._features import exponential_average, side_by_side
from k3prf.auto._targets import AutoTargets

_SPAN = 6
_RECENT = 0.6  # the weight of recent surprises, beside the usual ones
_POWER = 0.6  # shrinks the panel's forecast of an error's size toward the usual
_FLOOR = 0.3


def _relative(sizes: Array) -> Array:
    """Divide by the mean, so that 1 is usual."""
    return sizes / sizes.mean(axis=1, keepdims=True).clip(1e-300)


def turbulence(targets: AutoTargets, series: Array, span: float, share: float) -> Array:
    """Return the size of recent one-step surprises at each date of `series`, 1 being usual.

    The training sample says what is expected and what is usual, so that no later value
    changes an earlier date.
    """
    residuals, rule = remove_lags(targets.one_step_in_changes)
    usual = np.abs(residuals.y).mean(axis=1, keepdims=True).clip(1e-300)
    one_step = targets.one_step_of(series)
    surprises = np.full(series.shape, np.nan)
    surprises[:, one_step.rows + 1] = np.abs(one_step.y - rule.apply(one_step.lags)) / usual
    recent = exponential_average(surprises.T, span, start=1).T
    # Each row knows the surprises only as far as the origin does.
    last_known = np.maximum(np.arange(recent.shape[1]) - targets.delay, 0)
    return 1 - share + share * recent[:, last_known]


@dataclass(frozen=True)
class Spread:
    """A new error is a draw from `errors`, times the scale at its row.

    scale = turbulence × max(level + loadings · features, floor) ^ power

    Saved files hold these fields by name.
    """

    errors: Array  # (targets, pairs), of the transformed target
    level: Array  # (targets,)
    loadings: Array  # (targets, features)
    floor: float
    power: float
    span: float
    share: float

    def scale(self, targets: AutoTargets, origins: Origins) -> Array:
        """Return ``(targets, origins)``."""
        series = targets.latest if origins.history is None else origins.history
        own = turbulence(targets, series, self.span, self.share)
        panel = self.level[:, None] + self.loadings @ side_by_side(origins.x).T
        return own[:, origins.rows] * panel.clip(self.floor) ** self.power


def fit_spread(training: Training, errors: Array) -> Spread:
    """Learn the scale from held-out errors, which are in the targets' units."""
    pairs, targets = training.pairs, cast(AutoTargets, training.targets)
    forecasts = pairs.y - errors
    errors = targets.transform.levels(pairs.y) - targets.transform.levels(forecasts)
    own = turbulence(targets, targets.series, _SPAN, _RECENT)
    errors /= own[:, pairs.rows]

    # One filter forecasts the size that is left.
    sizes = replace(pairs, y=_relative(clip_targets(np.abs(errors))))
    x = side_by_side(training.workspace.x)

    def fit_sizes(known: Pairs) -> tuple[Array, Array]:
        return relevant_filters(x[known.rows], known.y, counts=(1,), power=1)

    def forecast_sizes(known: Pairs, held: Pairs) -> Array:
        level, loadings = fit_sizes(known)
        return level[:, None] + loadings @ x[held.rows].T

    # Scales from the same rows would flatter the errors, so they are held out too.
    expected_sizes = sizes.y - held_out_errors(sizes, forecast_sizes)[0]
    errors /= expected_sizes.clip(_FLOOR) ** _POWER
    level, loadings = fit_sizes(sizes)
    return Spread(errors, level, loadings, _FLOOR, _POWER, _SPAN, _RECENT)
