"""A target's past and its forecasts, joined on one run of dates and put in other units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from k3prf._input.labels import is_dated
from k3prf._runtime.checks import listing
from k3prf._runtime.types import Array
from k3prf._runtime.wording import either, option
from k3prf.auto._history import interpolated
from k3prf.auto._units import Units, as_days

# The yearly rate of a year's mean looks back almost two years from the first forecast.
_LOOKS_BACK = pd.DateOffset(months=27)


@dataclass(frozen=True)
class Run:
    """The target up to an origin, and what is known of the steps after it."""

    dates: pd.Index  # of the past, of the steps, and one more
    past: Array  # with its gaps
    log: bool
    season: Array  # at the past and the steps, in any logs
    of_controls: Array  # the same, for the controls' distance from their means

    @property
    def steps(self) -> int:
        return len(self.season) - len(self.past)

    @property
    def last_known(self) -> int:
        return int(np.flatnonzero(~np.isnan(self.past))[-1])

    def without(self, values: Array, part: Array) -> Array:
        """Take a part that is in any logs out of values in the target's units."""
        return values / np.exp(part) if self.log else values - part

    def recent(self) -> Run:
        """Return only as much of the past as any published unit can need."""
        start = len(self.past) - 2
        if is_dated(self.dates):
            days = as_days(self.dates)
            start = min(start, days.searchsorted(days[len(self.past)] - _LOOKS_BACK))
        # Begin at a known value, so that gaps are bridged as in the whole.
        known = np.flatnonzero(~np.isnan(self.past))
        rows = slice(known[known <= start].max(initial=0), None)
        parts = {name: getattr(self, name)[rows] for name in _BY_DATE}
        return replace(self, **parts)

    def paths(self, forecasts: Array) -> Array:
        """Put the past before ``(..., steps)``. Gaps are bridged without their season."""
        past = np.broadcast_to(self.past, (*forecasts.shape[:-1], len(self.past)))
        paths = np.concatenate([past, forecasts], axis=-1)
        gaps = self.gaps()
        if len(gaps):
            known_part = self.season + self.of_controls
            levels = np.log(paths) if self.log else paths
            adjusted = (levels - known_part).reshape(-1, paths.shape[-1])
            bridged = interpolated(adjusted).reshape(paths.shape) + known_part
            paths[..., gaps] = (
                np.exp(bridged[..., gaps]) if self.log else bridged[..., gaps]
            )
        return paths

    def gaps(self) -> Any:
        """Return the rows without a value, after the first that has one."""
        missing = np.isnan(self.past)
        return np.flatnonzero(missing & (np.cumsum(~missing) > 0))


_BY_DATE = ("dates", "past", "season", "of_controls")


@dataclass(frozen=True)
class Outlook:
    """A run in published units. Its periods are those that hold a forecast."""

    run: Run
    units: Units

    @classmethod
    def of(cls, run: Run, units: str | None, freq: str | None) -> Outlook:
        outlook = cls(run, Units.on(run.dates[:-1], run.dates[-1:], units, freq))
        if outlook.units.is_rate and (run.past <= 0).any():
            raise ValueError(
                "A growth rate needs a positive target, and this one is not always. Give "
                f"the model the index itself, or use {option('units', 'change')}."
            )
        if not len(outlook.periods):
            raise ValueError(
                f"The forecasts end at {run.dates[-2]}, before a whole period of "
                f"{option('freq', str(freq))} does. Raise {either('steps', '--horizon')}."
            )
        return outlook

    @cached_property
    def first(self) -> int:
        return self.units.first_with(len(self.run.past))

    @property
    def periods(self) -> pd.Index:
        return self.units.periods[self.first :]

    def of_paths(self, paths: Array) -> Array:
        values = self.units.of(paths)[..., self.first :]
        if np.isnan(values).any():
            raise ValueError("The target's past is too short for these units. Give more.")
        return values

    def values(self, forecasts: Array) -> Array:
        """Turn ``(..., steps)`` into ``(..., periods)``."""
        return self.of_paths(self.run.paths(forecasts))

    def past(self, forecasts: Array) -> pd.Series:
        """Return the periods before the first forecast, as far as the target is known."""
        values = self.units.of(self.run.paths(forecasts))
        end = self.units.first_with(self.run.last_known + 1)
        return pd.Series(values[:end], self.units.periods[:end])

    def parts(self, forecasts: Array, parts: Array) -> Array:
        """Turn parts of the forecasts, ``(parts, steps)``, into parts of their values.

        Each is added halfway between none of them and all, so that a curved unit leaves
        only a remainder of the third order.
        """
        halfway = forecasts - parts.sum(axis=0) / 2
        return self.values(halfway + parts / 2) - self.values(halfway - parts / 2)

    def notes(self) -> list[str]:
        """Say which values were bridged, and which steps make no whole period."""
        run, notes = self.run, []
        used = [row for row in run.gaps() if self.units.enters(row, self.first)]
        if used:
            notes.append(
                f"The target has no value for {listing(run.dates[used])}. Where these "
                "figures need one, it lies on a straight line between its neighbours."
            )
        if self.units.edges[-1] < len(run.season):
            notes.append(
                f"The steps from {run.dates[self.units.edges[-1]]} make no whole period, "
                "and are left out."
            )
        return notes
