"""A target at a lower frequency than its predictors, each series ending at its own date."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from k3prf._core.mixed import AGGREGATIONS, row_weights
from k3prf._core.pairs import Pairs
from k3prf._core.persistence import PERSISTENT, SMOOTH, roughness, trends
from k3prf._core.scaling import is_constant
from k3prf._input.blocks import Block, as_block, dated_like, reindex
from k3prf._input.labels import as_times, is_dated, require_unique
from k3prf._input.model_data import require_independent
from k3prf._runtime.checks import listing, one_of, warn
from k3prf._runtime.types import Array, Rows

_FREQUENCIES = {1: "M", 3: "Q", 12: "Y"}
NAMES = {"M": "month", "Q": "quarter", "Y": "year"}
_FEWEST = 12


def months_in(index: pd.PeriodIndex) -> int:
    return {name: n for n, name in _FREQUENCIES.items()}[index.freqstr[0]]


def by_period(data: Any, role: str) -> Block:
    """Put a block on every month, quarter or year: the spacing that its values have."""
    block = as_block(data, role)
    index = None if block.index is None else as_times(block.index)
    if index is not None and index.dtype.kind == "i" and 1600 < index.min() < 2200:
        index = pd.PeriodIndex(index.astype(str), freq="Y")
    if index is None or not is_dated(index):
        raise ValueError(
            f"Nowcasting matches series by date, and {role} has none. Index it by date."
        )
    require_unique(index, role)
    seen = ~np.isnan(block.values).all(axis=1)
    index = index[seen]
    if len(index) < 2:
        raise ValueError(
            f"Too few periods: {role} has values in {len(index)}. Give more data."
        )
    periods = isinstance(index, pd.PeriodIndex)
    months = index.asfreq("M", "end") if periods else index.tz_localize(None).to_period("M")
    step = int(np.gcd.reduce(np.diff(np.sort(months.asi8))))
    if not months.is_unique or step not in _FREQUENCIES:
        raise ValueError(
            f"{role} is not monthly, quarterly or annual. Resample it to one of those, "
            'as in .resample("MS").mean().'
        )
    # A fiscal year keeps its own ends; any other date stands for its calendar period.
    if not (periods and index.freqstr[0] == _FREQUENCIES[step]):
        index = months.asfreq(_FREQUENCIES[step])
    block = replace(block, values=block.values[seen], index=index)
    return reindex(block, pd.period_range(index.min(), index.max()))


def by_periods(endog: Any, exog: Any) -> tuple[Block, Block]:
    """Apply `by_period` to both; a target without dates is a column of the predictors."""
    target, table = as_block(endog, "endog"), as_block(exog, "exog")
    target = dated_like(target, table) if table.former is not None else target
    if target.index is None and len(target.values) == len(table.values):
        target = replace(target, index=table.index)
    return by_period(target, "endog"), by_period(table, "exog")


class MixedData:
    """The target's periods, and the rows of predictors that each of them ends at."""

    def __init__(self, endog: Any, exog: Any, proxies: Any, aggregation: str) -> None:
        self.aggregation = one_of(aggregation, "aggregation", AGGREGATIONS)
        self.endog, self.exog = by_periods(endog, exog)
        self.proxies = None if proxies is None else by_period(proxies, "proxies")
        if self.endog.values.shape[1] != 1:
            raise ValueError("endog must be one series. Fit one model for each target.")
        self.periods: pd.PeriodIndex = self.endog.index
        self.dates: pd.PeriodIndex = self.exog.index
        self.name, self.y = self.endog.names[0], self.endog.values[:, 0]
        self.ratio = self._ratio()
        self.weights = row_weights(self.ratio, aggregation)
        self.names, self.x = self._predictors()
        ends = self.ends(self.periods)
        known = ~np.isnan(self.y) & (ends >= len(self.weights) - 1) & (ends < len(self.x))
        z = self._proxies(ends)
        known &= True if z is None else ~np.isnan(z).any(axis=0)
        self.known = np.flatnonzero(known)  # the periods to learn from
        self._require_sample()
        rows, none = np.arange(known.sum()), np.empty((1, 0, known.sum()))
        # Neighbouring periods share rows, so held-out blocks keep one apart.
        self.pairs = Pairs(
            1, rows, self.y[None, known], none, None if z is None else z[:, known]
        )
        if self.proxies and self.pairs.proxies is not None:
            require_independent(self.pairs.proxies, self.proxies.names)

    def _ratio(self) -> int:
        ours, theirs = (NAMES[i.freqstr[0]] for i in (self.periods, self.dates))
        if ours == theirs:
            raise ValueError(
                f"The target and the predictors both have a value every {ours}. For one "
                "frequency, use AutoK3PRF. If the target repeats, keep one value a period."
            )
        if months_in(self.periods) < months_in(self.dates):
            raise ValueError(
                f"The frequencies are the wrong way round: endog is by {ours} and exog by "
                f"{theirs}. Pass the less frequent series first, as the target."
            )
        return months_in(self.periods) // months_in(self.dates)

    def _predictors(self) -> tuple[list[Hashable], Array]:
        x, names = self.exog.values, self.exog.names
        seen = ~np.isnan(x)
        # The target's own column, filled once a period, would give the answer away.
        keep = (
            (seen[1:] & seen[:-1]).sum(axis=0) >= min(4 * self.ratio, 12)
        ) & ~is_constant(x, axis=0)
        if not keep.any():
            raise ValueError(
                "No predictor varies over consecutive rows. Give some that do."
            )
        if lost := [
            n for n, kept in zip(names, keep, strict=True) if not kept and n != self.name
        ]:
            warn(f"Constant, short or sparse predictors were left out: {listing(lost)}.")
        if (levels := keep & (roughness(x.T) < SMOOTH) & trends(x.T)).any():
            warn(
                "These predictors look like levels with a trend: "
                f"{listing(names[k] for k in np.flatnonzero(levels))}. Pass their growth "
                "rates or changes."
            )
        return [n for n, kept in zip(names, keep, strict=True) if kept], x[:, keep]

    def _proxies(self, ends: Rows) -> Array | None:
        if self.proxies is None:
            return None
        index: pd.PeriodIndex = self.proxies.index
        if index.freq == self.periods.freq:
            return reindex(self.proxies, self.periods).values.T
        if index.freq != self.dates.freq:
            raise ValueError("proxies must have the frequency of endog or that of exog.")
        rows = ends.clip(0, len(self.x) - 1)[:, None] + np.arange(1 - len(self.weights), 1)
        return (self.weights @ reindex(self.proxies, self.dates).values[rows.clip(0)]).T

    def _require_sample(self) -> None:
        unit, y = NAMES[self.periods.freqstr[0]], self.y
        if not len(self.known):
            raise ValueError(
                f"endog ({self.periods[0]} to {self.periods[-1]}) does not overlap with "
                f"exog ({self.dates[0]} to {self.dates[-1]}). Give them common dates."
            )
        if len(self.known) < _FEWEST:
            raise ValueError(
                f"Too few {unit}s: {len(self.known)} have both the target and predictors, "
                f"and {_FEWEST} are needed. Give more data."
            )
        if len(self.known) < 1.5 * _FEWEST:
            warn(f"With only {len(self.known)} {unit}s, nowcasts and intervals are rough.")
        if is_constant(y[self.known], axis=0):
            raise ValueError(f"The target {self.name} is constant. Choose one that varies.")
        smooth = roughness(y)
        if self.aggregation == "growth" and (
            smooth < 0.2 or (smooth < PERSISTENT and trends(y))
        ):
            raise ValueError(
                f"The target {self.name} looks like a level, not a growth rate. Pass its "
                "growth or its changes, as in 400 * np.log(gdp).diff(). For a rate that "
                'is an average over the period, use aggregation="mean".'
            )
        if smooth < PERSISTENT / 2 and trends(y):
            raise ValueError(
                f"The target {self.name} looks like a level with a trend. Pass its growth "
                'or its changes, with aggregation="growth".'
            )

    def ends(self, periods: pd.PeriodIndex) -> Rows:
        """Return the last row of each period, which may lie outside the data."""
        last = periods.asfreq("M", "end").asfreq(self.dates.freq)
        return np.asarray(last.asi8 - self.dates.asi8[0], np.intp)

    @property
    def current(self) -> pd.Period:
        """The period that holds the row after the predictors' last."""
        return (self.dates[-1] + 1).asfreq("M", "end").asfreq(self.periods.freq)

    def future(self, steps: int | None) -> pd.PeriodIndex:
        count = max(1, (self.current - self.periods[-1]).n) if steps is None else steps
        return pd.period_range(self.periods[-1] + 1, periods=count)

    def availability(self) -> pd.DataFrame:
        """Group the series by their last date, with the latest rows that each group has."""
        last = len(self.x) - 1 - np.argmax(~np.isnan(self.x[::-1]), axis=0)
        end = min(int(self.ends(self.future(None))[-1]), len(self.x) + 2)
        shown, rows = range(end - 4, end + 1), {}
        for row in np.unique(last.clip(min(shown[0], len(self.x)) - 1))[::-1]:
            group = np.flatnonzero(
                (last == row) | ((row < min(shown[0], len(self.x))) & (last < row))
            )
            counts = [(~np.isnan(self.x[t : t + 1, group])).sum() for t in shown]
            rows[listing((self.names[k] for k in group), 2)] = counts
        return pd.DataFrame(rows, [str(self.dates[0] + t) for t in shown]).T
