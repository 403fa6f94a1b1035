"""The automatic forecaster on arrays: three members, on predictors with a memory."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from k3prf._core.averages import average_filters, relevant_filters
from k3prf._core.distribution import Skewed, typical_size
from k3prf._core.estimator import Training, Workspace
from k3prf._core.members import Combining, Members
from k3prf._core.pairs import require_pairs
from k3prf._core.robust import clip_targets
from k3prf._core.sample import Origins, Predictors, Targets
from k3prf._runtime.types import Array, Rows
from k3prf.auto._autoregressions import direct_rule, iterated_rule, starting_point
from k3prf.auto._features import RememberedRows, side_by_side
from k3prf.auto._spread import Spread, fit_spread
from k3prf.auto._targets import LAGS, AutoTargets
from k3prf.auto._transform import Transform

_SHARES = (0.35, 0.4, 0.25)  # of the three members
_GAUSSIAN_SHARE = 1 / 3  # of each mean of filters; the rest is linear
_RELEVANCE = 3  # predictors are scaled by this power of their correlation with the target
_FACTORS = (1, 2, 2)  # two factors count twice


@dataclass(frozen=True)
class AutoFit:
    """Each member forecasts the transformed target by a constant, lags and filters."""

    members: Members
    transform: Transform
    periods: int  # that the target sums, or 1
    rows: Rows
    loadings: Array  # (filtering members × targets, features): the linear filters
    weights: Array  # (spans, kernels, filtering members × targets, pairs): the Gaussian


def _with_neighbours(y: Array, reach: int) -> Array:
    """Average a target with those of nearby horizons, which share its signal."""
    triangle = reach + 1.0 - np.abs(np.arange(-reach, reach + 1))
    padded = np.pad(y, ((0, 0), (reach, reach)), "symmetric")
    return sliding_window_view(padded, len(triangle), axis=1) @ (triangle / triangle.sum())


def _fit_filters(training: Training, y: Array) -> tuple[Array, Array, Array]:
    """Return the mean of all filters: its levels, linear loadings and Gaussian weights."""
    x = side_by_side(training.x)
    linear_levels, loadings = relevant_filters(x, y, _FACTORS, _RELEVANCE)

    gaussian_levels, weights = [], []
    for gram in training.workspace.grams:
        level, own = average_filters(gram.product(training.pairs.rows), y, _FACTORS)
        gaussian_levels.append(level)
        weights.append(own)

    linear_share = 1 - _GAUSSIAN_SHARE
    share_of_each_span = _GAUSSIAN_SHARE / len(weights)
    levels = linear_share * linear_levels + share_of_each_span * sum(gaussian_levels)
    return levels, linear_share * loadings, share_of_each_span * np.array(weights)


@dataclass(frozen=True)
class AutoEstimator(Combining):
    """It takes targets in their own units, and answers in them."""

    transform: str | None = "auto"
    design: int = 2  # raise this with any change, and keep the last one for saved fits

    def learn_basis(self, predictors: Predictors) -> RememberedRows:
        return RememberedRows.learn(predictors)

    def learn_targets(self, targets: Targets) -> AutoTargets:
        return AutoTargets.learn(targets, self.transform)

    def fit(self, training: Training) -> AutoFit:
        pairs, targets = training.pairs, cast(AutoTargets, training.targets)
        require_pairs(pairs, 3 * LAGS)
        transform = targets.transform
        iterated = iterated_rule(training, targets)

        # The other two members explain the move from y_t, if the target is differenced.
        periods = pairs.horizon if targets.aggregate == "sum" else 1
        start = starting_point(transform)
        lags = transform.levels(pairs.lags)
        moves = transform.levels(pairs.y / periods) - start.apply(lags)
        residuals, direct = direct_rule(replace(pairs, y=moves, lags=lags), transform)

        to_explain = clip_targets(np.vstack([moves, residuals]))
        if targets.aggregate is None:
            plain = np.flatnonzero(~transform.diff)
            to_explain[plain] = _with_neighbours(to_explain[plain], pairs.horizon - 1)
        levels, loadings, weights = _fit_filters(training, to_explain)
        members = Members.of(_SHARES, [iterated, start, direct], levels)
        return AutoFit(members, transform, periods, pairs.rows, loadings, weights)

    def member_forecasts(
        self, fit: AutoFit, workspace: Workspace, origins: Origins
    ) -> Array:
        filtered = fit.loadings @ side_by_side(origins.x).T
        for span, gram in enumerate(workspace.grams):
            product = gram.product_at(fit.rows, replace(origins, x=origins.x[:, span]))
            filtered += product(fit.weights[span]).sum(axis=0)
        forecasts = fit.members.forecasts(fit.transform.levels(origins.linear), filtered)
        return fit.periods * np.array([fit.transform.undo(own) for own in forecasts])

    def fit_spread(self, training: Training, errors: Array) -> Spread:
        return fit_spread(training, errors)

    def distribution(
        self, spread: Spread, forecasts: Array, targets: Targets, origins: Origins
    ) -> Skewed:
        targets = cast(AutoTargets, targets)
        scale = spread.scale(targets, origins)
        typical = typical_size(spread.errors)
        return Skewed(forecasts, spread.errors, scale, targets.transform.log, typical)
