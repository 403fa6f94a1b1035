"""The distribution of the outcomes: each step's spread, and paths that join the steps.

The spread is the target's recent surprises, times a filter of the panel. For paths, each
step's errors are ranked, and the ranks that share an origin are read through the steps'
quantiles. So the margins stay those of the single steps.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from k3prf._core.averages import relevant_filters
from k3prf._core.distribution import Skewed, typical_size
from k3prf._core.estimator import Training
from k3prf._core.folds import FOLDS, far_from
from k3prf._core.robust import clip_targets
from k3prf._core.sample import Origins
from k3prf._runtime.types import Array, Rows
from k3prf.auto._predictors import side_by_side
from k3prf.auto._settings import AutoSettings
from k3prf.auto._targets import AutoTargets

_FEWEST_ORIGINS = 10


def _relative(sizes: Array) -> Array:
    """Divide by the mean, so that 1 is usual."""
    return sizes / sizes.mean(axis=1, keepdims=True).clip(1e-300)


def _own_scale(targets: AutoTargets, rows: Rows, beyond: float) -> Array:
    """Return the turbulence at some rows. Only the share `beyond` of an extreme counts."""
    turbulence = targets.turbulence[:, rows]
    return turbulence - (1 - beyond) * (turbulence - targets.settings.extreme).clip(0)


def _panel_scale(expected_sizes: Array, settings: AutoSettings) -> Array:
    return expected_sizes.clip(settings.panel_floor) ** settings.panel_power


@dataclass(frozen=True)
class Spread:
    """A new error is a draw from `errors`, times the scale at its row.

    scale = turbulence × max(level + loadings · features, floor) ^ power

    Saved files hold these fields by name.
    """

    errors: Array  # (targets, pairs), of the transformed target
    level: Array  # (targets,)
    loadings: Array  # (targets, features)
    beyond: float  # how much of an extreme turbulence counts

    def around(self, forecasts: Array, origins: Origins[AutoTargets]) -> Skewed:
        targets = origins.targets
        own = _own_scale(targets, np.asarray(origins.rows), self.beyond)
        expected_sizes = self.level[:, None] + self.loadings @ side_by_side(origins.x).T
        if targets.settings.cap_errors:
            typical = typical_size(self.errors)
        else:
            typical = np.sqrt(np.mean(self.errors**2, axis=1))
        return Skewed(
            forecasts,
            self.errors,
            scale=own * _panel_scale(expected_sizes, targets.settings),
            log=targets.choices.transform.log,
            typical=typical,
            floor=targets.choices.floor,
        )


def fit_spread(training: Training[Any, AutoTargets], errors: Array) -> Spread:
    """Learn the scale from held-out errors, which are in the targets' units."""
    pairs, targets = training.pairs, training.targets
    levels = targets.choices.transform.levels
    errors = levels(pairs.y) - levels(pairs.y - errors)
    # One shock adds as much to an error at any horizon, and usual errors grow like √h.
    beyond = pairs.horizon**-targets.settings.extreme_decay
    errors /= _own_scale(targets.as_fitted, pairs.rows, beyond)

    # One filter forecasts the size that is left. Scales from the same rows would flatter
    # the errors, so it is fitted without each block too, all in one batch.
    sizes = _relative(clip_targets(np.abs(errors)))
    blocks = np.array_split(np.arange(len(pairs.rows)), min(FOLDS, len(pairs.rows)))
    learnt = [far_from(pairs.rows, pairs.take(block)) for block in blocks]
    learnt.append(np.ones(len(pairs.rows), bool))
    found = relevant_filters(
        side_by_side(training.x),
        np.tile(sizes, (len(learnt), 1)),
        counts=(1,),
        power=1,
        row_weights=np.repeat(learnt, len(sizes), axis=0).astype(float),
    )
    expected_sizes = found.fitted.reshape(len(learnt), *sizes.shape)
    for k, block in enumerate(blocks):
        errors[:, block] /= _panel_scale(expected_sizes[k][:, block], targets.settings)

    whole = slice(-len(sizes), None)
    level, loadings = found.level[whole], found.slopes[whole]
    return Spread(errors, level, loadings, beyond)


class Paths:
    """One target's steps, joined by the past origins at which every step has an error."""

    def __init__(self, steps: Sequence[Skewed], origins: Sequence[Rows]) -> None:
        common = reduce(np.intersect1d, origins)
        if len(common) < _FEWEST_ORIGINS:
            raise ValueError(
                f"Only {len(common)} past origins have an outcome at each of the "
                f"{len(steps)} steps, too few to join the steps into paths. Use fewer "
                "steps, or more data."
            )
        errors = [
            step.errors[0, own.searchsorted(common)]
            for step, own in zip(steps, origins, strict=True)
        ]
        self.steps = steps
        # (origins, steps). Rank k of n stands for the levels from k / n to (k + 1) / n.
        self.ranks = np.argsort(errors, axis=1, kind="stable").argsort(axis=1).T

    def _at(self, levels: Array) -> Array:
        by_step = [step.quantiles(levels[:, k]) for k, step in enumerate(self.steps)]
        return np.column_stack(by_step)

    def random(self, reps: int, rng: np.random.Generator) -> Array:
        """Return ``(reps, steps)``."""
        origins = rng.integers(len(self.ranks), size=reps)
        within = rng.uniform(1e-9, 1 - 1e-9, (reps, 1))
        return self._at((self.ranks[origins] + within) / len(self.ranks))

    def even(self, fewest: int) -> Array:
        """Return paths that need no chance: each origin's, at evenly spaced levels."""
        copies = -(-fewest // len(self.ranks))
        within = (np.arange(copies)[:, None, None] + 0.5) / copies
        levels = (self.ranks + within) / len(self.ranks)
        return self._at(levels.reshape(-1, len(self.steps)))


def of_draws(centre: float, draws: Array, floor: float) -> Skewed:
    """Return the distribution of draws."""
    errors = draws[None] - centre
    return Skewed(
        np.array([[centre]]),
        errors,
        scale=np.ones((1, 1)),
        log=np.zeros(1, bool),
        typical=typical_size(errors),
        floor=np.array([floor]),
    )
