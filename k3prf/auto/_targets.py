"""Targets in their own units, whose latest values may be missing."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from k3prf._core import seasons
from k3prf._core.pairs import Pairs, lead, require_pairs, without_gaps
from k3prf._core.sample import Targets
from k3prf._core.smoothing import exponential_average, interpolated
from k3prf._runtime.types import Array, Rows
from k3prf.auto._known_in_advance import Choices, choose
from k3prf.auto._own_past import Autoregression, mean_forecast
from k3prf.auto._settings import AutoSettings


class History:
    """The targets in any logs, less their season and their controls' effect.

    Each date is seen with the pattern known at that date.
    """

    def __init__(self, targets: AutoTargets) -> None:
        series, choices = targets.latest, targets.choices
        calendar, controls = targets.calendar, targets.controls
        self._recent_lags = targets.settings.recent_lags
        self._choices = choices
        self._calendar = calendar
        self._of_controls = None if controls is None else choices.effects @ controls
        self._seasonal = np.flatnonzero(choices.gains)
        self.known = ~np.isnan(series[0])

        dates = np.arange(series.shape[1])
        levels = choices.transform.levels(series)
        if self._of_controls is not None:
            levels = levels - self._of_controls[:, dates]
        self._patterns = np.zeros(0)
        if calendar is not None and len(self._seasonal):
            gains = choices.gains[self._seasonal]
            found = seasons.patterns(levels[self._seasonal], calendar, gains)
            self._patterns = np.nan_to_num(found)

        # A gap is bridged without its season, which then comes back.
        own_season = self.season(dates, dates)
        self._levels = interpolated(levels - own_season) + own_season

    def season(self, seen_at: Rows, dates: Rows) -> Array:
        """Return the season of `dates` by the pattern known at the rows `seen_at`."""
        season = np.zeros((len(self._choices.gains), *dates.shape))
        if self._calendar is not None and len(self._seasonal):
            season[self._seasonal] = self._patterns[:, seen_at, self._calendar.at(dates)]
        return season

    def lags(self, anchors: Rows) -> Array:
        """Return ``(targets, lags, anchors)``: adjusted values, from each anchor back.

        An anchor must have a value, so that no gap is bridged by a later one.
        """
        back = np.arange(self._choices.n_lags + 1)[:, None]
        dates = np.maximum(anchors - back, self.known.argmax())
        lags = self._levels[:, dates]
        if len(self._seasonal):
            lags -= self.season(anchors, dates)
        self._cut_distant_outliers(lags[:, self._recent_lags - 1 :])
        lags[..., (anchors < 0) | ~self.known[anchors.clip(0)]] = np.nan
        return lags

    def _cut_distant_outliers(self, lags: Array) -> None:
        """Keep a gross outlier from echoing for as long as it is among the lags.

        The first of these `lags` stays. The others change in place.
        """
        low, high = self._choices.limits[..., None, None]
        diff = self._choices.transform.diff
        changes = lags[diff, :-1] - lags[diff, 1:]
        excess = changes - changes.clip(low[diff], high[diff])
        lags[diff, 1:] += np.cumsum(excess, axis=1)
        lags[~diff, 1:] = lags[~diff, 1:].clip(low[~diff], high[~diff])

    def known_part(self, anchors: Rows, dates: Rows) -> Array:
        """Return the season and the controls' effect at `dates`, seen from `anchors`."""
        part = self.season(anchors, dates)
        return part if self._of_controls is None else part + self._of_controls[:, dates]


@dataclass(frozen=True, kw_only=True)
class AutoTargets(Targets):
    """Their lags are in logs if chosen, and without their season and the controls.

    A forecast starts from the last values that the origin has, `offsets` rows back. Every
    training row is given the same handicap, so fits and their errors allow for it.
    """

    choices: Choices
    offsets: Rows
    settings: AutoSettings

    @classmethod
    def learn(cls, targets: Targets, asked: str | None, settings: AutoSettings) -> Self:
        offsets = cls.offsets_of(targets.latest, settings)
        return cls.of(targets, choose(targets, asked, settings), offsets, settings)

    @classmethod
    def of(
        cls, targets: Targets, choices: Choices, offsets: Rows, settings: AutoSettings
    ) -> Self:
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
            settings=settings,
        )

    @staticmethod
    def offsets_of(latest: Array, settings: AutoSettings) -> Rows:
        """Return the `offsets` that the end of `latest` calls for."""
        known = np.flatnonzero(~np.isnan(latest[0, ::-1]))
        if len(known) <= settings.first_values:
            raise ValueError(
                f"Too few rows: the target has {len(known)} values. Give more data."
            )
        return known[:1]

    @property
    def delay(self) -> int:
        """The periods from the last known value to the origin."""
        return int(self.offsets[0])

    @property
    def pairing(self) -> Hashable:
        return tuple(self.offsets)

    def continued(self, later: Targets) -> Self:
        offsets = self.offsets_of(later.latest, self.settings)
        return replace(super().continued(later), offsets=offsets)

    def with_values(self, latest: Array, rows: Rows, values: Array) -> Self:
        """Return the targets on other dates, given their `values` at the rows' offsets."""
        latest = latest.copy()
        places = rows - self.offsets[:, None]
        latest[0, places[places >= 0]] = values[0][places >= 0]
        return replace(self, latest=latest)

    @cached_property
    def as_fitted(self) -> Self:
        """The same, with forecasts that start from the training sample's own rows."""
        return self if self.latest is self.series else replace(self, latest=self.series)

    @cached_property
    def history(self) -> History:
        return History(self)

    @property
    def seasonal_period(self) -> int | None:
        """The first target's."""
        return self.calendar.period if self.calendar and self.choices.gains[0] else None

    @property
    def warm_up(self) -> int:
        """The first values, from which nothing is forecast. A season needs a cycle."""
        first = self.settings.first_values - 1
        if self.calendar is not None and self.choices.gains.any():
            return max(first, self.calendar.period)
        return first

    @property
    def fewest_pairs(self) -> int:
        """The first cycle of a season is learnt from too, so fewer pairs do."""
        first_cycle = max(self.warm_up - self.settings.first_values, 0)
        return max(4, self.settings.fewest_pairs - first_cycle)

    def anchors(self) -> Rows:
        """Return the rows that have a value, and enough before it to forecast from."""
        return np.flatnonzero(self.history.known)[self.warm_up :]

    def linear(self, rows: Rows) -> Array:
        return self.history.lags(rows - self.delay)

    def known_part(self, rows: Rows, horizon: int) -> Array:
        """Return what the season and the controls add to each forecast, in any logs."""
        if self.controls is None and not self.choices.gains.any():
            return np.zeros((len(self.series), len(rows)))
        steps = np.arange(1, horizon + 1) if self.aggregate else np.array([horizon])
        parts = self.history.known_part(rows - self.delay, rows + steps[:, None])
        transform = self.choices.transform
        return transform.levels(transform.undo(parts).mean(axis=1))

    def season(self, count: int) -> Array:
        """Return the season at the first `count` dates, past or future, in any logs."""
        dates = np.arange(count)
        last_known = self.latest.shape[1] - 1 - self.delay
        return self.history.season(np.minimum(dates, last_known), dates)

    def pairs(self, horizon: int) -> Pairs:
        fitted = self.as_fitted
        rows = np.intersect1d(np.flatnonzero(self.usable), fitted.anchors() + self.delay)
        every_pair = Pairs(
            horizon,
            rows,
            y=lead(self.series, horizon, self.aggregate).take(rows, axis=1),
            lags=fitted.linear(rows),
            reach=self.delay + self.settings.lags_apart - (self.choices.n_lags + 1),
        )
        return without_gaps(every_pair)

    @cached_property
    def one_step(self) -> Pairs:
        """Each adjusted value of `latest`, with the lags of the period before it."""
        rows = self.anchors()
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
        return Autoregression(self.one_step.y, self.one_step.lags, diff, self.settings)

    def _sizes_of_surprises(self, one_step: Pairs) -> Array:
        intercept, slopes = mean_forecast(self.autoregression.on_all_rows, np.ones(1))
        expected = intercept[0, :, None] + (slopes[0, :, None] @ one_step.lags)[:, 0]
        return np.abs(one_step.y - expected)

    def surprises(self) -> Array:
        """Return the size of the one-step surprise at each date of `latest`; 1 is usual.

        The training sample says what is expected and what is usual, so that no later
        value changes an earlier date.
        """
        usual = self._sizes_of_surprises(self.as_fitted.one_step).mean(axis=1).clip(1e-300)
        sizes = np.full(self.latest.shape, np.nan)
        sizes[:, self.one_step.rows + 1] = self._sizes_of_surprises(self.one_step)
        return sizes / usual[:, None]

    @cached_property
    def turbulence(self) -> Array:
        """``(targets, dates)``: the size of recent one-step surprises, 1 being usual."""
        span, share = self.settings.surprise_span, self.settings.surprise_share
        recent = []
        for sizes in self.surprises():
            known = ~np.isnan(sizes)
            averages = np.r_[1, exponential_average(sizes[known], span, start=1)]
            recent.append(averages[np.cumsum(known)])  # a gap keeps the last average
        # Each row knows the surprises only as far as the origin does.
        last_known = np.maximum(np.arange(self.latest.shape[1]) - self.delay, 0)
        return 1 - share + share * np.array(recent)[:, last_known]
