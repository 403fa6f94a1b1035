"""The spread of a forecast: the target's recent surprises, times a filter of the panel."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np

from k3prf._core.averages import relevant_filters
from k3prf._core.estimator import Training
from k3prf._core.folds import FOLDS, far_from
from k3prf._core.robust import clip_targets
from k3prf._core.sample import Origins
from k3prf._runtime.types import Array
from k3prf.auto._features import exponential_average, side_by_side
from k3prf.auto._targets import TargetsInUnits

_SPAN = 6
_RECENT = 0.6  # the weight of recent surprises, beside the usual ones
_POWER = 0.6  # shrinks the panel's forecast of an error's size toward the usual
_FLOOR = 0.3
_EXTREME = 3  # times the usual turbulence


def _relative(sizes: Array) -> Array:
    """Divide by the mean, so that 1 is usual."""
    return sizes / sizes.mean(axis=1, keepdims=True).clip(1e-300)


def turbulence(targets: TargetsInUnits, span: float, share: float) -> Array:
    """Return ``(targets, dates)``: the size of recent one-step surprises, 1 being usual."""
    if (span, share) not in targets.turbulences:
        recent = exponential_average(targets.surprises().T, span, start=1).T
        # Each row knows the surprises only as far as the origin does.
        last_known = np.maximum(np.arange(recent.shape[1]) - targets.delay, 0)
        targets.turbulences[span, share] = 1 - share + share * recent[:, last_known]
    return targets.turbulences[span, share]


def _damped(turbulence: Array, beyond: float) -> Array:
    return turbulence - (1 - beyond) * (turbulence - _EXTREME).clip(0)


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
    beyond: float  # how much of the turbulence above `_EXTREME` counts

    def scale(self, origins: Origins) -> Array:
        """Return ``(targets, origins)``."""
        own = turbulence(cast(TargetsInUnits, origins.targets), self.span, self.share)
        panel = self.level[:, None] + self.loadings @ side_by_side(origins.x).T
        return (
            _damped(own[:, origins.rows], self.beyond)
            * panel.clip(self.floor) ** self.power
        )


def fit_spread(training: Training, errors: Array, beyond: float) -> Spread:
    """Learn the scale from held-out errors, which are in the targets' units."""
    pairs, targets = training.pairs, cast(TargetsInUnits, training.targets)
    levels = targets.choices.transform.levels
    errors = levels(pairs.y) - levels(pairs.y - errors)
    errors /= _damped(turbulence(targets.as_fitted, _SPAN, _RECENT)[:, pairs.rows], beyond)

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
        errors[:, block] /= expected_sizes[k][:, block].clip(_FLOOR) ** _POWER

    whole = slice(-len(sizes), None)
    level, loadings = found.level[whole], found.slopes[whole]
    return Spread(errors, level, loadings, _FLOOR, _POWER, _SPAN, _RECENT, beyond)
