"""Published units: means over quarters or years, and then rates of change."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from k3prf._input.labels import is_dated
from k3prf._runtime.checks import one_of
from k3prf._runtime.types import Array, Rows
from k3prf._runtime.wording import option

UNITS = {
    None: "",
    "yoy": "% change on a year earlier",
    "annualized": "% change at an annual rate",
    "change": "change on the period before",
}
FREQS = {None: "", "Q": "quarterly means", "Y": "calendar-year means"}
_PER_YEAR = {"Y": 1, "Q": 4}
_EXTREME = 100  # times as much as before


def in_words(units: str | None, freq: str | None) -> str:
    return ", ".join(filter(None, [FREQS[freq], UNITS[units]]))


def as_days(dates: pd.Index) -> pd.DatetimeIndex:
    days = dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates
    return days.tz_localize(None)


def rows_per_year(dates: pd.Index) -> int | None:
    """Return how many rows make a year, if that is a whole number."""
    if not is_dated(dates):
        return None
    days = as_days(dates[-20:])
    spacing = (days[-1] - days[0]) / pd.Timedelta(days=1) / (len(days) - 1)
    count = round(365.25 / spacing)
    return count if count in (1, 2, 3, 4, 6, 12, 26, 52) else None


@dataclass(frozen=True)
class Units:
    """A way from paths, ``(..., dates)``, to published values, ``(..., periods)``."""

    units: str | None
    freq: str | None
    periods: pd.Index
    edges: Rows  # period k has the rows from edges[k] to just before edges[k + 1]
    per_year: int | None  # periods

    @classmethod
    def on(cls, dates: pd.Index, after: pd.Index, units: Any, freq: Any) -> Units:
        """Lay periods over `dates`. One date `after` tells if the last is whole."""
        one_of(units, "units", UNITS)
        one_of(freq, "freq", FREQS)
        per_year = rows_per_year(dates)
        is_rate = units in ("yoy", "annualized")
        if (freq or is_rate) and not is_dated(dates):
            raise ValueError(
                "Yearly rates, and means over quarters or years, need dates. Index the "
                f"data by date, or use {option('units', 'change')}."
            )
        if freq is None and is_rate and per_year is None:
            raise ValueError(
                "A year is no whole number of these periods. Take means first, with "
                f"{option('freq', 'Q')}, or use {option('units', 'change')}."
            )
        if freq is None or per_year == _PER_YEAR[freq]:
            return cls(units, None, dates, np.arange(len(dates) + 1), per_year)
        if per_year is not None and per_year % _PER_YEAR[freq] and per_year < 26:
            raise ValueError(
                f"These periods do not add up to {FREQS[freq]}. Leave out freq."
            )

        days = as_days(dates.append(after))
        one_before = days[:1] - (days[1] - days[0])
        period_of_row = one_before.append(days).to_period(freq)
        # Only whole periods count, and each begins where the period changes.
        edges = np.flatnonzero(np.diff(period_of_row.asi8))
        return cls(units, freq, period_of_row[1:][edges[:-1]], edges, _PER_YEAR[freq])

    @property
    def is_rate(self) -> bool:
        return self.units in ("yoy", "annualized")

    @property
    def lag(self) -> int:
        """How many periods back a value looks."""
        if self.units == "yoy":
            return self.per_year or 0
        return int(self.units is not None)

    def first_with(self, row: int) -> int:
        """Return the first period that has `row`, or any later one."""
        return int(self.edges[1:].searchsorted(row, side="right"))

    def enters(self, row: int, first: int) -> bool:
        """Whether any value from the period `first` on depends on a row."""
        period = self.first_with(row)
        is_a_base = self.lag and first <= period + self.lag < len(self.periods)
        return bool(row >= self.edges[0] and (period >= first or is_a_base))

    def of(self, paths: Array) -> Array:
        edges = self.edges
        sums = np.add.reduceat(paths[..., : edges[-1]], edges[:-1], axis=-1)
        return self.changes(sums / np.diff(edges))

    def changes(self, means: Array) -> Array:
        """Turn consecutive periods' means into the units; NaN where they begin."""
        if self.units is None:
            return means
        before = np.full(means.shape, np.nan)
        before[..., self.lag :] = means[..., : -self.lag]
        return self.between(before, means)

    def between(self, before: Array, means: Array) -> Array:
        """Return the change to `means` from their values `lag` periods before."""
        if self.units == "change":
            return means - before
        # A drawn path may reach zero, where it has no rate. It counts as an extreme one.
        growth = means.clip(0) / np.where(
            before <= 0, means.clip(1e-300) / _EXTREME, before
        )
        compounded = 1 if self.units == "yoy" else self.per_year or 1
        return 100 * (growth**compounded - 1)
