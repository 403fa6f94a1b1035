"""One horizon of the automatic forecaster, on several samples at once.

The samples are the whole one, and those that hold out a block. Arrays here are
``(samples, targets, pairs)``, and those for the filters ``(samples, 2, targets, pairs)``.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from k3prf._core.autoregression import LagRule, step_weights
from k3prf._core.folds import far_from
from k3prf._core.members import Members
from k3prf._core.pairs import Pairs, require_pairs
from k3prf._core.robust import range_inside
from k3prf._runtime.types import Array, Mask, Rows
from k3prf.auto._autoregression import mean_forecast
from k3prf.auto._targets import AutoTargets

SHARES = (0.3, 0.35, 0.35)  # of the three members
_RECENCY = 2  # the last pair counts this many times as much as the first


def _learnt(pairs: Pairs, blocks: Sequence[Pairs | None], fewest: int) -> Mask:
    """Flag the pairs that each sample learns from, and refuse too few."""
    learnt = np.ones((len(blocks), len(pairs.rows)), bool)
    for k, held in enumerate(blocks):
        if held is not None:
            learnt[k] = far_from(pairs.rows, held)
    shortest = learnt[learnt.sum(axis=1).argmin()]
    if shortest.sum() < fewest:
        require_pairs(pairs.take(np.flatnonzero(shortest)), fewest)
    return learnt


def _with_neighbours(y: Array, learnt: Mask, reach: int) -> Array:
    """Average a target with those of nearby horizons, which share its signal.

    The weights form a triangle, which is a moving sum of a moving sum.
    """

    def triangle(values: Array) -> Array:
        for _ in range(2):
            padding = [(0, 0)] * (values.ndim - 1) + [(reach + 1, reach)]
            total = np.cumsum(np.pad(values, padding), axis=-1)
            values = total[..., reach + 1 :] - total[..., : -reach - 1]
        return values[..., reach:-reach]

    return triangle(y * learnt) / triangle(learnt.astype(float)).clip(1)


def _explained(moves: Array, residuals: Array, learnt: Mask) -> Array:
    """Return an R² from absolute deviations, which no outlier decides."""
    shares = learnt / learnt.sum(axis=-1, keepdims=True)
    spread = np.vecdot(np.abs(moves - np.vecdot(moves, shares)[..., None]), shares)
    ratio = np.vecdot(np.abs(residuals), shares) / spread.clip(1e-300)
    return 1 - ratio.clip(max=1) ** 2


def _lasting_part(excess: Array, learnt: Mask, overlap: Rows) -> Array:
    """Return the mean of what clipping took, if it recurs and is no single episode."""
    total = np.vecdot(excess, learnt)
    # t² is about the number of episodes that point the same way.
    t_squared = total**2 / (overlap * np.vecdot(excess**2, learnt)).clip(1e-300)
    lasting_share = 1 - 2 / t_squared.clip(2)  # zero up to two episodes
    return total / learnt.sum(axis=-1) * lasting_share


class Step:
    """The autoregression of each sample, and what its filters are to explain."""

    def __init__(
        self, targets: AutoTargets, pairs: Pairs, blocks: Sequence[Pairs | None]
    ) -> None:
        self.targets, self.pairs = targets, pairs
        self.learnt = _learnt(pairs, blocks, targets.fewest_pairs)
        horizon, transform = pairs.horizon, targets.choices.transform
        # A sum is modelled as a mean, and multiplied at the end.
        self.periods = horizon if targets.aggregate == "sum" else 1
        self.known_part = targets.as_fitted.known_part(pairs.rows, horizon)
        goal = transform.levels(pairs.y / self.periods) - self.known_part

        self.rule = self._autoregression(blocks)
        by_lags = (self.rule.slopes[:, :, None] @ pairs.lags)[:, :, 0]
        self.ar = self.rule.intercept[..., None] + by_lags
        # `filter` starts from y_t if the target is differenced, and else from zero. It
        # leans toward the autoregression by the share of the variance which that explains.
        naive = transform.diff[:, None] * pairs.lags[:, 0]
        self.lean = _explained(goal - naive, goal - self.ar, self.learnt[:, None])
        self.own = self.ar - naive
        self.start = naive + self.lean[..., None] * self.own

        unclipped = np.stack([goal - self.start, goal - self.ar], axis=1)
        inside = self.learnt[:, None, None]
        self.clipped = unclipped.clip(*range_inside(unclipped, inside, width=3))
        overlap = np.where(transform.diff | bool(targets.aggregate), horizon, 1)
        self.lasting = _lasting_part(unclipped - self.clipped, inside, overlap)

    def _autoregression(self, blocks: Sequence[Pairs | None]) -> LagRule:
        targets = self.targets
        if all(held is None for held in blocks):
            rules = targets.autoregression.on_all_rows
        else:
            learnt = _learnt(targets.as_fitted.one_step, blocks, targets.fewest_pairs)
            rules = targets.autoregression.one_step(learnt)
        aggregate = "mean" if targets.aggregate else None
        steps = step_weights(self.pairs.horizon, aggregate, targets.delay)
        return mean_forecast(rules, steps)

    def to_explain(self) -> Array:
        horizon, plain = self.pairs.horizon, ~self.targets.choices.transform.diff
        if horizon == 1 or self.targets.aggregate or not plain.any():
            return self.clipped
        y = self.clipped.copy()
        inside = self.learnt[:, None, None]
        y[:, :, plain] = _with_neighbours(y[:, :, plain], inside, horizon - 1)
        return y

    def own_past(self) -> Array:
        """`filter` sees the autoregression's forecast as one more predictor."""
        return np.stack([self.own, np.zeros_like(self.own)], axis=1)

    def row_weights(self) -> Array:
        """A pair counts less if its origin or its target lies in a turbulent time."""
        targets, rows = self.targets, self.pairs.rows
        dates = targets.as_fitted.one_step.rows

        def calm(at: Rows) -> Array:
            nearest = dates.searchsorted(at).clip(max=len(dates) - 1)
            return targets.autoregression.weights[:, nearest]

        weights = np.sqrt(calm(rows) * calm(rows + self.pairs.horizon - 1))
        weights *= _RECENCY ** np.linspace(0, 1, len(rows))
        return np.broadcast_to(weights * self.learnt[:, None, None], self.clipped.shape)

    def bias(self, filtered: Array) -> Array:
        """Return what makes the filters' fit a mean, despite the weights and clipping."""
        inside = self.learnt[:, None, None]
        missed = np.vecdot(self.clipped - filtered, inside) / inside.sum(axis=-1)
        return missed + self.lasting

    def members(self, sample: int, levels: Array, own_slopes: Array) -> Members:
        """Return one sample's rules on the lags, given its filters' constants."""
        ar = LagRule(self.rule.intercept[sample], self.rule.slopes[sample])
        naive = np.zeros_like(ar.slopes)
        naive[self.targets.choices.transform.diff, 0] = 1
        # naive + b (ar − naive), where b includes the filters' slope on the own past
        b = self.lean[sample] + own_slopes[0]
        through_filter = LagRule(b * ar.intercept, naive + b[:, None] * (ar.slopes - naive))
        return Members.of(SHARES, [ar, through_filter, ar], levels)

    def forecasts(self, sample: int, filtered: Array, at: Rows) -> Array:
        """Return one sample's forecasts at some pairs, given its filters' values."""
        ar = self.ar[sample][:, at]
        members = [
            ar,
            self.start[sample][:, at] + filtered[0][:, at],
            ar + filtered[1][:, at],
        ]
        levels = np.array(members) + self.known_part[:, at]
        return np.tensordot(SHARES, self.targets.choices.in_units(levels), 1) * self.periods
