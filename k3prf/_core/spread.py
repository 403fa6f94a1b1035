"""The spread of a forecast: the target's recent surprises, times a filter of the panel."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from k3prf._core.auto import Views, relevant_filters
from k3prf._core.combination import clip_targets
from k3prf._core.direct import remove_lags
from k3prf._core.inference import held_out_errors
from k3prf._core.memory import smoothed
from k3prf._core.pairs import Pairs
from k3prf._core.target import Targets
from k3prf._runtime.types import Array, Rows

_SPAN = 6
_RECENT = 0.6  # the weight of recent surprises, beside the usual ones
_POWER = 0.6
_FLOOR = 0.3


def turbulence(targets: Targets, span: float, share: float) -> Array:
    """Return ``(targets, dates)``: the size of recent one-step surprises, 1 being usual."""
    pairs = targets.one_step[1]
    sizes = np.abs(remove_lags(pairs)[0].y)
    dated = np.full(targets.series.shape, np.nan)
    dated[:, pairs.rows + 1] = sizes / sizes.mean(axis=1, keepdims=True).clip(1e-300)
    recent = smoothed(dated.T, span, 1).T
    known = np.maximum(np.arange(recent.shape[1]) - targets.delay, 0)
    return 1 - share + share * recent[:, known]


@dataclass(frozen=True)
class Spread:
    """A new error is a draw from `errors`, times the scale at its row."""

    errors: Array  # (targets, pairs), of the transformed target
    own: Array  # (targets, dates)
    level: Array  # (targets,)
    loadings: Array  # (targets, features)
    floor: float
    power: float
    span: float
    share: float

    def continued(self, targets: Targets) -> Spread:
        """Return the spread with the surprises of later rows."""
        return replace(self, own=turbulence(targets, self.span, self.share))

    def scale(self, features: Array, rows: Rows) -> Array:
        """Return ``(targets, rows)``. Rows beyond the sample keep its last turbulence."""
        panel = self.level[:, None] + self.loadings @ features.reshape(len(rows), -1).T
        own = self.own[:, rows.clip(max=self.own.shape[1] - 1)]
        return own * panel.clip(self.floor) ** self.power


def fit_spread(views: Views, targets: Targets, pairs: Pairs, errors: Array) -> Spread:
    """Learn the scale from held-out errors, which are in the targets' units."""
    levels = targets.transform.levels
    own = turbulence(targets, _SPAN, _RECENT)
    errors = (levels(pairs.y) - levels(pairs.y - errors)) / own[:, pairs.rows]
    clipped = clip_targets(np.abs(errors))
    sizes = replace(pairs, y=clipped / clipped.mean(axis=1, keepdims=True).clip(1e-300))

    def forecast(known: Pairs, held: Pairs) -> Array:
        level, loadings = relevant_filters(views.flat[known.rows], known.y, (1,), power=1)
        return level[:, None] + loadings @ views.flat[held.rows].T

    # Scales from the same rows would flatter the errors, so they are held out too.
    panel = sizes.y - held_out_errors(sizes, forecast)[0]
    whole = relevant_filters(views.flat[pairs.rows], sizes.y, (1,), power=1)
    return Spread(
        errors / panel.clip(_FLOOR) ** _POWER, own, *whole, _FLOOR, _POWER, _SPAN, _RECENT
    )
