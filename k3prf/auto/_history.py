"""A run of the target, less what is known in advance: its season, and any controls."""

from __future__ import annotations

import numpy as np

from k3prf._core import seasons
from k3prf._core.seasons import Calendar
from k3prf._runtime.types import Array, Rows
from k3prf.auto._choices import Choices

_RECENT = 3  # lags that are taken as they are


def interpolated(series: Array) -> Array:
    """Fill gaps by straight lines, and both ends by the nearest value."""
    known = np.flatnonzero(~np.isnan(series[0]))
    if len(known) == series.shape[1]:
        return series
    dates = np.arange(series.shape[1])
    return np.array([np.interp(dates, known, values[known]) for values in series])


class History:
    """Targets in logs, if chosen. Each date is seen with the pattern known at that date."""

    def __init__(
        self,
        series: Array,
        choices: Choices,
        calendar: Calendar | None,
        controls: Array | None,
    ) -> None:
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
        self._cut_distant_outliers(lags[:, _RECENT - 1 :])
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
