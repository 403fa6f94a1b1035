"""All steps' forecasts from one origin, and what each predictor adds to them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import cycle
from typing import cast

import numpy as np
import pandas as pd

from k3prf._core.estimation import Estimation
from k3prf._core.estimator import Workspace
from k3prf._core.sample import Origins
from k3prf._runtime.types import Array
from k3prf.auto._estimator import AutoEstimator, AutoFit
from k3prf.auto._features import RememberedRows
from k3prf.auto._run import Run
from k3prf.auto._targets import TargetsInUnits


def _filters_by_predictor(
    fit: AutoFit, workspace: Workspace, before: Array, after: Array
) -> Array:
    """Split the change in the filters between two rows of features: ``(2, predictors)``."""
    from scipy.special import exprel  # slow to import

    parts = (fit.loadings.reshape(2, *after.shape) * (after - before)).sum(axis=1)
    sigmas = cast(RememberedRows, workspace.basis).sigmas
    for span, gram in enumerate(workspace.grams):
        # The bandwidths of a sum of kernels share their weights.
        by_bandwidth = [gram.expansion(fit.rows, weights) for weights in fit.weights[span]]
        points = by_bandwidth[0][0]
        # A kernel is exp(−d / 2σ²), where d = Σ_j d_j is a sum over the predictors. So
        # its change is Σ_j Δd_j times the slope of the chord, Δk / Δd.
        squares = (points - before[span]) ** 2
        changes = (points - after[span]) ** 2 - squares
        total = changes.sum(axis=1)
        nearer = squares.sum(axis=1) + np.minimum(total, 0)
        for sigma, (_, weights) in zip(sigmas[span], cycle(by_bandwidth)):
            width = 2 * sigma**2
            chord = -np.exp(-nearer / width) * exprel(-np.abs(total) / width) / width
            parts += (weights * chord) @ changes
    return parts


@dataclass(frozen=True)
class Standpoint:
    """One target's estimation, at one origin. Its steps must have been fitted."""

    estimation: Estimation
    workspace: Workspace
    origin: Origins
    dates: pd.Index  # of the past, of the steps, and one more

    @property
    def targets(self) -> TargetsInUnits:
        return cast(TargetsInUnits, self.origin.targets)

    @property
    def steps(self) -> range:
        return range(1, len(self.dates) - self.targets.latest.shape[1])

    def with_features(self, features: Array) -> Standpoint:
        return replace(self, origin=replace(self.origin, x=features[None]))

    def forecasts(self) -> Array:
        forecast = self.estimation.forecast
        return np.array(
            [forecast(self.workspace, h, self.origin).item() for h in self.steps]
        )

    def run(self) -> Run:
        targets, count = self.targets, len(self.dates) - 1
        of_controls = np.zeros(count)
        if targets.controls is not None:
            effect = targets.choices.effects[0] @ targets.controls[:, :count]
            usual = np.nanmean(effect[: targets.series.shape[1]])
            of_controls = np.nan_to_num(effect - usual)
        log = bool(targets.choices.transform.log[0])
        return Run(
            self.dates, targets.latest[0], log, targets.season(count)[0], of_controls
        )

    def by_predictor(self, before: Array) -> Array:
        """Return ``(predictors, steps)``, which sum to the change from `before`."""
        estimator = cast(AutoEstimator, self.estimation.estimator)
        origins = [self.with_features(before).origin, self.origin]
        by_step = []
        for step in self.steps:
            fit = self.estimation.fits[step]
            parts = _filters_by_predictor(fit, self.workspace, before, self.origin.x[0])
            # Logs and the floor bend each member, so its parts take their chord's slope.
            old, new = (estimator.member_forecasts(fit, self.workspace, o) for o in origins)
            moved = parts.sum(axis=1)
            slopes = (new - old)[1:, 0, 0] / np.where(moved == 0, np.inf, moved)
            by_step.append((fit.members.shares[1:] * slopes) @ parts)
        return np.transpose(by_step)
