"""Its estimator: AR(4)s by least squares, no seasons, and a filter for each bandwidth."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from k3prf._core.averages import FilterMean, relevant_filters
from k3prf._core.distribution import Skewed
from k3prf._core.estimator import Estimator, Training
from k3prf._core.members import Members
from k3prf._core.pairs import require_pairs
from k3prf._core.robust import clip_targets
from k3prf._core.sample import Origins, Targets
from k3prf._releases.first_design.autoregressions import (
    direct_rule,
    iterated_rule,
    starting_point,
)
from k3prf._releases.first_design.targets import LAGS, FirstTargets
from k3prf._runtime.types import Array, Rows
from k3prf.auto._choices import Choices
from k3prf.auto._estimator import AutoEstimator, AutoFit
from k3prf.auto._features import Memory, RememberedRows, side_by_side
from k3prf.auto._spread import Spread, fit_spread
from k3prf.kernels import Gaussian, Kernel

_SHARES = (0.35, 0.4, 0.25)  # of the three members
_GAUSSIAN_SHARE = 1 / 3  # of each mean of filters; the rest is linear
_RELEVANCE = 3  # predictors are scaled by this power of their correlation with the target
_FACTORS = (1, 2, 2)  # two factors count twice


class _SeparateKernels(RememberedRows):
    def landmarks(self, n_rows: int) -> None:
        return None

    def kernels(self, span: int) -> list[Kernel]:
        return [Gaussian(sigma) for sigma in self.sigmas[span].tolist()]


def _with_neighbours(y: Array, reach: int) -> Array:
    """Average a target with those of nearby horizons, which share its signal."""
    triangle = reach + 1.0 - np.abs(np.arange(-reach, reach + 1))
    padded = np.pad(y, ((0, 0), (reach, reach)), "symmetric")
    return sliding_window_view(padded, len(triangle), axis=1) @ (triangle / triangle.sum())


def _fit_filters(training: Training, y: Array) -> tuple[Array, Array, Array]:
    """Return the mean of all filters: its levels, linear loadings and Gaussian weights."""
    x = side_by_side(training.x)
    linear_levels, loadings, *_ = relevant_filters(x, y, _FACTORS, _RELEVANCE)

    gaussian_levels, weights = [], []
    for gram in training.workspace.grams:
        mean = FilterMean(gram.product(training.pairs.rows), y, _FACTORS)
        gaussian_levels.append(mean.level)
        weights.append(mean.weights)

    linear_share = 1 - _GAUSSIAN_SHARE
    share_of_each_span = _GAUSSIAN_SHARE / len(weights)
    levels = linear_share * linear_levels + share_of_each_span * sum(gaussian_levels)
    return levels, linear_share * loadings, share_of_each_span * np.array(weights)


@dataclass(frozen=True)
class FirstDesign(AutoEstimator):
    """It goes on from saved fits, and makes no new one."""

    design: int = 1
    # Rows that were appended before saving took part in what counts as a usual surprise.
    saved_with_rows: int = 0

    fit_steps = Estimator.fit_steps  # one by one

    def restore_basis(self, memory: Memory, sigmas: Array) -> RememberedRows:
        return _SeparateKernels(memory, sigmas)

    def restore_targets(
        self, targets: Targets, choices: Choices, offsets: Rows
    ) -> FirstTargets:
        return FirstTargets(
            targets.series,
            targets.latest,
            targets.usable,
            aggregate=targets.aggregate,
            choices=choices,
            offsets=offsets,
        )

    def fit(self, training: Training) -> AutoFit:
        pairs, targets = training.pairs, cast(FirstTargets, training.targets)
        require_pairs(pairs, 3 * LAGS)
        transform = targets.transform
        iterated = iterated_rule(training, targets)

        # The other two members explain the move from y_t, if the target is differenced.
        periods = pairs.horizon if targets.aggregate == "sum" else 1
        start = starting_point(transform)
        moves = transform.levels(pairs.y / periods) - start.apply(pairs.lags)
        residuals, direct = direct_rule(replace(pairs, y=moves), transform)

        to_explain = clip_targets(np.vstack([moves, residuals]))
        if targets.aggregate is None:
            plain = np.flatnonzero(~transform.diff)
            to_explain[plain] = _with_neighbours(to_explain[plain], pairs.horizon - 1)
        levels, loadings, weights = _fit_filters(training, to_explain)
        members = Members.of(_SHARES, [iterated, start, direct], levels)
        return AutoFit(members, pairs.horizon, periods, pairs.rows, loadings, weights)

    def fit_spread(self, training: Training, errors: Array) -> Spread:
        return fit_spread(training, errors, beyond=1)

    def distribution(self, spread: Spread, forecasts: Array, origins: Origins) -> Skewed:
        targets = cast(FirstTargets, origins.targets)
        n_appended = targets.latest.shape[1] - targets.series.shape[1]
        if 0 < n_appended <= self.saved_with_rows:
            origins = replace(origins, targets=replace(targets, series=targets.latest))
        found = super().distribution(spread, forecasts, origins)
        return replace(found, typical=np.sqrt(np.mean(spread.errors**2, axis=1)))
