"""The automatic forecaster on arrays: three members, on predictors with a memory."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from k3prf._core.distribution import Skewed, typical_size
from k3prf._core.estimator import Training, Workspace, holding_out
from k3prf._core.folds import FOLDS, Fold, join_errors, make_folds
from k3prf._core.members import Combining, Members
from k3prf._core.pairs import Pairs, require_pairs
from k3prf._core.sample import Origins, Predictors, Targets
from k3prf._runtime.progress import with_progress
from k3prf._runtime.types import Array, Rows
from k3prf.auto._choices import Choices
from k3prf.auto._features import Memory, RememberedRows, side_by_side
from k3prf.auto._filters import Filters, fit_filters
from k3prf.auto._spread import Spread, fit_spread
from k3prf.auto._steps import Step
from k3prf.auto._targets import AutoTargets, TargetsInUnits

_BATCH = 500_000  # steps go in batches, with about this many numbers in each array


@dataclass(frozen=True)
class AutoFit:
    """Each member forecasts the adjusted target by a constant, lags and filters."""

    members: Members
    horizon: int
    periods: int  # that the target sums, or 1
    rows: Rows
    loadings: Array  # (filtering members × targets, features): the linear filters
    weights: Array  # (spans, kernels, filtering members × targets, pairs): the Gaussian


def _whole_fit(step: Step, filters: Filters, n_spans: int) -> AutoFit:
    """Return the fit of a step's first sample."""
    n_pairs = len(step.pairs.rows)
    weights = filters.weights[0].reshape(1, 1, -1, n_pairs)
    return AutoFit(
        step.members(0, filters.levels[0], filters.own_slopes[0]),
        step.pairs.horizon,
        step.periods,
        step.pairs.rows,
        loadings=filters.loadings[0].reshape(weights.shape[2], -1).copy(),
        weights=weights.repeat(n_spans, axis=0),
    )


def _step(targets: AutoTargets, pairs: Pairs, whole: bool, folds: list[Fold]) -> Step:
    """Return a step on the whole sample, if that is wanted, and then on each fold."""
    if not folds:
        return Step(targets, pairs, [None])
    blocks: list[Pairs | None] = [held for _, held in folds]
    if whole:
        blocks.insert(0, None)
    with holding_out():
        return Step(targets, pairs, blocks)


def _held_out_errors(step: Step, filters: Filters, folds: list[Fold]) -> Array:
    """Return the errors of a step's last samples, which are its folds."""
    errors = []
    for sample, (_, held) in enumerate(folds, len(step.learnt) - len(folds)):
        at = step.pairs.rows.searchsorted(held.rows)
        errors.append(held.y - step.forecasts(sample, filters.fitted[sample], at))
    return join_errors(folds, errors)


def _batches(samples: dict[int, Pairs], n_samples: int) -> Iterator[list[int]]:
    """Group the horizons, with a bound on the memory of each group."""
    horizons = list(samples)
    numbers = 2 * n_samples * max(pairs.y.size for pairs in samples.values())
    size = max(1, _BATCH // max(numbers, 1))
    return (horizons[k : k + size] for k in range(0, len(horizons), size))


@dataclass(frozen=True)
class AutoEstimator(Combining):
    """It takes targets in their own units, and answers in them."""

    transform: str | None = "auto"
    design: int = 2  # raise this with any change, and keep the last one for saved fits

    def learn_basis(self, predictors: Predictors) -> RememberedRows:
        return RememberedRows.learn(predictors)

    def learn_targets(self, targets: Targets) -> TargetsInUnits:
        return AutoTargets.learn(targets, self.transform)

    def restore_basis(self, memory: Memory, sigmas: Array) -> RememberedRows:
        return RememberedRows(memory, sigmas)

    def restore_targets(
        self, targets: Targets, choices: Choices, offsets: Rows
    ) -> TargetsInUnits:
        return AutoTargets.of(targets, choices, offsets)

    def fit(self, training: Training) -> AutoFit:
        targets = cast(AutoTargets, training.targets)
        # A held-out block keeps its place among the pairs, and gets no weight.
        step = Step(targets, targets.pairs(training.pairs.horizon), [training.held])
        (filters,) = fit_filters(training.workspace, [step])
        return _whole_fit(step, filters, len(training.workspace.grams))

    def fit_steps(
        self,
        workspace: Workspace,
        targets: Targets,
        whole: Sequence[Pairs],
        folded: Sequence[Pairs],
    ) -> tuple[list[AutoFit], list[Array]]:
        """Make the steps and their folds the targets of one fit."""
        targets = cast(AutoTargets, targets)
        samples = {pairs.horizon: pairs for pairs in [*whole, *folded]}
        to_fit = {pairs.horizon for pairs in whole}
        to_test = {pairs.horizon for pairs in folded}

        fits: dict[int, AutoFit] = {}
        errors: dict[int, Array] = {}
        batches = list(_batches(samples, 1 + FOLDS if folded else 1))
        for horizons in with_progress(batches, "batch"):
            steps = []
            folds = {}
            for h in horizons:
                require_pairs(samples[h], targets.fewest_pairs)
                folds[h] = make_folds(samples[h]) if h in to_test else []
                steps.append(_step(targets, samples[h], h in to_fit, folds[h]))

            by_step = fit_filters(workspace, steps)
            for h, step, filters in zip(horizons, steps, by_step, strict=True):
                if h in to_fit:
                    fits[h] = _whole_fit(step, filters, len(workspace.grams))
                if h in to_test:
                    errors[h] = _held_out_errors(step, filters, folds[h])
        return [fits[p.horizon] for p in whole], [errors[p.horizon] for p in folded]

    def member_forecasts(
        self, fit: AutoFit, workspace: Workspace, origins: Origins
    ) -> Array:
        filtered = fit.loadings @ side_by_side(origins.x).T
        for span, gram in enumerate(workspace.grams):
            product = gram.product_at(fit.rows, replace(origins, x=origins.x[:, span]))
            filtered += product(fit.weights[span]).sum(axis=0)
        targets = cast(TargetsInUnits, origins.targets)
        adjusted = fit.members.forecasts(origins.linear, filtered)
        known_part = targets.known_part(np.asarray(origins.rows), fit.horizon)
        return fit.periods * targets.choices.in_units(adjusted + known_part)

    def fit_spread(self, training: Training, errors: Array) -> Spread:
        # One shock adds as much to an error at any horizon, and usual errors grow like √h.
        return fit_spread(training, errors, beyond=1 / np.sqrt(training.pairs.horizon))

    def distribution(self, spread: Spread, forecasts: Array, origins: Origins) -> Skewed:
        choices = cast(TargetsInUnits, origins.targets).choices
        return Skewed(
            forecasts,
            spread.errors,
            spread.scale(origins),
            log=choices.transform.log,
            typical=typical_size(spread.errors),
            floor=choices.floor,
        )
