"""Targets in their own units, whose latest values may be missing."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from k3prf._core.pairs import Pairs, lead, require_pairs, without_gaps
from k3prf._core.sample import Targets
from k3prf._runtime.types import Array, Rows
from k3prf.auto._autoregression import Autoregression, mean_forecast
from k3prf.auto._choices import Choices, choose
from k3prf.auto._history import History

_FEWEST_PAIRS = 12
_FIRST_VALUES = 4  # a row needs this many values up to it; earlier lags repeat the first
_LAGS_APART = 5  # held-out blocks keep clear of these lags; the others count for little


@dataclass(frozen=True, kw_only=True)
class TargetsInUnits(Targets, ABC):
    """What the results, the spread and the members need of any design's targets.

    A forecast starts from the last values that the origin has, `offsets` rows back. Every
    training row is given the same handicap, so fits and their errors allow for it.
    """

    choices: Choices
    offsets: Rows

    @property
    def delay(self) -> int:
        """The periods from the last known value to the origin."""
        return int(self.offsets[0])

    @property
    def pairing(self) -> Hashable:
        return tuple(self.offsets)

    @property
    def warm_up(self) -> int:
        """The first values, from which nothing is forecast."""
        return int(self.offsets[-1]) - self.delay

    @abstractmethod
    def offsets_of(self, latest: Array) -> Rows:
        """Return the `offsets` that the end of `latest` calls for."""

    def continued(self, later: Targets) -> Self:
        return replace(super().continued(later), offsets=self.offsets_of(later.latest))

    def linear_given(self, rows: Rows, values: Array) -> Array:
        """Return `linear` for new rows, whose `values` at the `offsets` were given."""
        return self.linear(rows)

    def known_part(self, rows: Rows, horizon: int) -> Array:
        """Return what the season and the controls add to each forecast, in any logs."""
        return np.zeros((len(self.series), len(rows)))

    def season(self, count: int) -> Array:
        """Return the season at the first `count` dates, past or future, in any logs."""
        return np.zeros((len(self.series), count))

    @abstractmethod
    def surprises(self) -> Array:
        """Return the size of the one-step surprise at each date of `latest`; 1 is usual.

        The training sample says what is expected and what is usual, so that no later
        value changes an earlier date.
        """

    @cached_property
    def as_fitted(self) -> Self:
        """The same, with forecasts that start from the training sample's own rows."""
        return self if self.latest is self.series else replace(self, latest=self.series)

    @cached_property
    def turbulences(self) -> dict[Hashable, Array]:
        """What the spreads of all horizons share."""
        return {}


def _last_value(latest: Array) -> Rows:
    known = np.flatnonzero(~np.isnan(latest[0, ::-1]))
    if len(known) <= _FIRST_VALUES:
        raise ValueError(
            f"Too few rows: the target has {len(known)} values. Give more data."
        )
    return known[:1]


@dataclass(frozen=True, kw_only=True)
class AutoTargets(TargetsInUnits):
    """Their lags are in logs if chosen, and without their season and the controls."""

    @classmethod
    def learn(cls, targets: Targets, asked: str | None) -> AutoTargets:
        offsets = _last_value(targets.latest)
        return cls.of(targets, choose(targets, asked), offsets)

    @classmethod
    def of(cls, targets: Targets, choices: Choices, offsets: Rows) -> Self:
        same_end = targets.latest.shape == targets.series.shape
        return cls(
            targets.series,
            targets.series if same_end else targets.latest,
            targets.usable,
            aggregate=targets.aggregate,
            controls=targets.controls,
            calendar=targets.calendar,
            choices=choices,
            offsets=offsets,
        )

    def offsets_of(self, latest: Array) -> Rows:
        return _last_value(latest)

    @cached_property
    def history(self) -> History:
        return History(self.latest, self.choices, self.calendar, self.controls)

    @property
    def warm_up(self) -> int:
        """A season needs a whole cycle before its first forecast."""
        if self.calendar is not None and self.choices.gains.any():
            return max(_FIRST_VALUES - 1, self.calendar.period)
        return _FIRST_VALUES - 1

    @property
    def fewest_pairs(self) -> int:
        """The first cycle of a season is learnt from too, so fewer pairs do."""
        return max(4, _FEWEST_PAIRS - max(self.warm_up - _FIRST_VALUES, 0))

    def _anchors(self) -> Rows:
        """Return the rows that have a value, and enough before it to forecast from."""
        return np.flatnonzero(self.history.known)[self.warm_up :]

    def linear(self, rows: Rows) -> Array:
        return self.history.lags(rows - self.delay)

    def known_part(self, rows: Rows, horizon: int) -> Array:
        if self.controls is None and not self.choices.gains.any():
            return super().known_part(rows, horizon)
        steps = np.arange(1, horizon + 1) if self.aggregate else np.array([horizon])
        parts = self.history.known_part(rows - self.delay, rows + steps[:, None])
        transform = self.choices.transform
        return transform.levels(transform.undo(parts).mean(axis=1))

    def season(self, count: int) -> Array:
        dates = np.arange(count)
        last_known = self.latest.shape[1] - 1 - self.delay
        return self.history.season(np.minimum(dates, last_known), dates)

    def pairs(self, horizon: int) -> Pairs:
        fitted = self.as_fitted
        rows = np.intersect1d(np.flatnonzero(self.usable), fitted._anchors() + self.delay)  # noqa: SLF001
        every_pair = Pairs(
            horizon,
            rows,
            y=lead(self.series, horizon, self.aggregate).take(rows, axis=1),
            lags=fitted.linear(rows),
            reach=self.delay + _LAGS_APART - (self.choices.n_lags + 1),
        )
        return without_gaps(every_pair)

    @cached_property
    def one_step(self) -> Pairs:
        """Each adjusted value of `latest`, with the lags of the period before it."""
        rows = self._anchors()
        rows = rows[np.isin(rows + 1, rows)]
        levels = self.choices.transform.levels(self.latest[:, rows + 1])
        y = levels - self.history.known_part(rows, rows + 1)
        return Pairs(1, rows, y, self.history.lags(rows))

    @cached_property
    def autoregression(self) -> Autoregression:
        if self.as_fitted is not self:
            return self.as_fitted.autoregression
        require_pairs(self.one_step, self.fewest_pairs)
        diff = self.choices.transform.diff
        return Autoregression(self.one_step.y, self.one_step.lags, diff)

    def _sizes_of_surprises(self, one_step: Pairs) -> Array:
        intercept, slopes = mean_forecast(self.autoregression.on_all_rows, np.ones(1))
        expected = intercept[0, :, None] + (slopes[0, :, None] @ one_step.lags)[:, 0]
        return np.abs(one_step.y - expected)

    def surprises(self) -> Array:
        usual = self._sizes_of_surprises(self.as_fitted.one_step).mean(axis=1).clip(1e-300)
        sizes = np.full(self.latest.shape, np.nan)
        sizes[:, self.one_step.rows + 1] = self._sizes_of_surprises(self.one_step)
        return sizes / usual[:, None]
