"""What a report asks of each kind of results."""

# ruff: noqa: SLF001

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from k3prf._base.diagnostics import no_change
from k3prf._base.forecaster import Forecaster
from k3prf._base.naming import ByName
from k3prf._base.prediction import PredictionResults
from k3prf._core.persistence import trends
from k3prf._page.record import Record, naive_forecasts, record, with_drift
from k3prf._runtime.types import Array, Rows
from k3prf.auto import AutoK3PRFResults
from k3prf.auto._run import Outlook
from k3prf.auto._units import in_words, rows_per_year
from k3prf.nowcast import NowcastResults

_NO_PERCENTAGE = 25  # a typical value above this is seldom a rate


def _steps_ahead(step: int) -> str:
    return f"{step} period{'s' * (step > 1)} ahead"


class Source(ABC):
    """One target's results, in the units of the page."""

    units = "as given"
    is_rate = False

    def __init__(self, results: Any) -> None:
        self.results = results

    @property
    def name(self) -> Hashable:
        return self.results.model.endog_names

    @cached_property
    def forecast(self) -> PredictionResults:
        return self.results.get_forecast()

    @property
    def dates(self) -> pd.Index:
        """The labels of the forecasts."""
        mean = self.forecast.predicted_mean
        if isinstance(mean, pd.Series):
            return mean.index
        return pd.Index([f"step {k + 1}" for k in range(len(mean))])

    @property
    def headline(self) -> int:
        """The place among `dates` that is explained: a year ahead, or else the last."""
        return len(self.dates) - 1

    @abstractmethod
    def target(self) -> pd.Series:
        """Return the target's known values, as they were given."""

    def past(self) -> pd.Series:
        """Return `target` in the units of the page."""
        return self.target()

    @abstractmethod
    def predictors(self) -> pd.DataFrame:
        """Return the predictors, up to the last row that has any."""

    @abstractmethod
    def records(self) -> list[Record]: ...

    def plot(self, **options: Any) -> None:
        self.results.plot_forecast(**options)

    def contributions(self) -> pd.Series | None:
        """Return the parts of the headline forecast, if the model can split it."""
        return None

    def news(self, earlier: Any, groups: ByName | None) -> pd.DataFrame:
        raise ValueError("Only AutoK3PRF and Nowcast can say what changed a forecast.")

    def bridged(self) -> list[str]:
        """Say what the units had to fill in or leave out."""
        return list(self.forecast._notes[1:])  # the first names the units

    def notes(self) -> list[str]:
        return self.bridged()


class OfForecaster(Source):
    def __init__(self, results: Forecaster) -> None:
        super().__init__(results)
        self.data = results._data
        if aggregate := self.data.settings.aggregate:
            self.units = f"the {aggregate} of all periods up to each date"

    def target(self) -> pd.Series:
        rows = np.arange(len(self.data.y))
        return pd.Series(self.data.y, self.data.dates(rows)).dropna()

    def predictors(self) -> pd.DataFrame:
        rows = np.arange(self.data.last + 1)
        return pd.DataFrame(self.data.raw[rows], self.data.dates(rows))

    @property
    def per_year(self) -> int | None:
        return rows_per_year(self.predictors().index)

    @property
    def headline(self) -> int:
        return min(len(self.dates), self.per_year or len(self.dates)) - 1

    def plot(self, **options: Any) -> None:
        if self.per_year == 4:  # five years, as for months
            options["history"] = 20
        super().plot(**options)

    def _known(self, rows: Rows) -> Rows:
        """Return the rows of the last values that were known at some origins."""
        return rows

    def _record(self, step: int) -> Record:
        estimation, aggregate = self.results._estimation, self.data.settings.aggregate
        pairs = estimation.pairs(step)
        known, wanted = self._known(pairs.rows), pairs.rows + step
        naive = naive_forecasts(self.data.fitted.y, known, wanted, self.per_year)
        naive = {name: no_change(one, step, aggregate) for name, one in naive.items()}
        return record(_steps_ahead(step), pairs.y[0], estimation.errors[step][0, 0], naive)

    def records(self) -> list[Record]:
        horizon = self.data.horizon
        steps = {1, min(self.per_year or horizon, horizon), horizon}
        return [self._record(step) for step in sorted(steps)]


def _usual_units(results: AutoK3PRFResults) -> str | None:
    """Choose yearly rates for what looks like an index or an amount, and else the level."""
    data, transform = results._data, results.target_transform
    y = data.y[~np.isnan(data.y)]
    has_years = data.timeline is not None and rows_per_year(data.timeline.index)
    if not transform or not has_years or data.settings.aggregate or y.min() <= 0:
        return None
    rises = bool(trends(np.log(y)[None])[0] and y[-1] > y[0])
    signs = [transform == "log-diff", rises, bool(np.median(y) > _NO_PERCENTAGE)]
    return "yoy" if sum(signs) >= 2 else None


class OfAuto(OfForecaster):
    def __init__(
        self, results: AutoK3PRFResults, units: str | None, freq: str | None
    ) -> None:
        super().__init__(results)
        chosen = _usual_units(results) if units == "auto" else units
        self.options = {"units": chosen, "freq": freq}
        self.units = in_words(chosen, freq) or self.units
        self.is_rate = chosen in ("yoy", "annualized")

    @cached_property
    def forecast(self) -> PredictionResults:
        return self.results.get_forecast(**self.options)

    @cached_property
    def _view(self) -> Any:
        return self.results._standpoint(None)

    @cached_property
    def _whole(self) -> Outlook:
        return Outlook.of(self._view.run(), **self.options)

    def past(self) -> pd.Series:
        if not any(self.options.values()):
            return super().past()
        return self._whole.past(self._view.forecasts()).dropna()

    @property
    def headline(self) -> int:
        # The first mean over a quarter or a year is partly known, and is not yet ahead.
        begun = self._whole.units.edges[self._whole.first] < len(self._whole.run.past)
        a_year = self._whole.units.per_year or len(self.dates)
        return min(len(self.dates), a_year + begun) - 1

    def plot(self, **options: Any) -> None:
        super().plot(**options, **self.options)

    def contributions(self) -> pd.Series:
        return self.results.contributions(**self.options).iloc[:, self.headline]

    def news(self, earlier: Any, groups: ByName | None) -> pd.DataFrame:
        return self.results.news(earlier, self.dates[self.headline], groups, **self.options)

    def _known(self, rows: Rows) -> Rows:
        return rows - self.results._targets.delay

    def _record(self, step: int) -> Record:
        """Single periods are scored, whatever the page's `freq`."""
        if self.options["units"] is None:
            return super()._record(step)
        estimation, run = self.results._estimation, self._view.run()
        single = Outlook.of(run, self.options["units"], None).units
        levels = run.paths(self._view.forecasts())[: len(self.data.fitted.y)]
        rows = estimation.pairs(step).rows

        def held_out(ahead: int) -> Array:
            """Return the forecasts so many steps `ahead`; of the past, its values."""
            if ahead < 1:
                return np.where(rows + ahead >= 0, levels[rows + ahead], np.nan)
            pairs = estimation.pairs(ahead)
            by_origin = np.full(len(levels), np.nan)
            by_origin[pairs.rows] = pairs.y[0] - estimation.errors[ahead][0, 0]
            return by_origin[rows]

        series, known, wanted = single.changes(levels), self._known(rows), rows + step
        forecasts = single.between(held_out(step - single.lag), held_out(step))
        naive = naive_forecasts(series, known, wanted, self.per_year)
        # This one knows, as the model does, which old changes drop out of a yearly rate.
        naive["the level's recent trend"] = single.between(
            with_drift(levels, known, wanted - single.lag, self.per_year),
            with_drift(levels, known, wanted, self.per_year),
        )
        return record(_steps_ahead(step), series[wanted], series[wanted] - forecasts, naive)

    def notes(self) -> list[str]:
        notes = super().notes()
        if self.results.target_transform == "log-diff":
            notes.append("The series is modelled in logs, so forecasts are medians.")
        if self.options["freq"]:
            notes.append("The record is of single periods, and not of their means.")
        return notes


class OfNowcast(Source):
    def __init__(self, results: NowcastResults, steps: int | None) -> None:
        super().__init__(results)
        self.data = results._data
        self.steps = steps

    @cached_property
    def forecast(self) -> PredictionResults:
        return self.results.get_forecast(self.steps)

    @property
    def headline(self) -> int:
        return min(len(self.dates), len(self.data.future(None))) - 1

    def target(self) -> pd.Series:
        return pd.Series(self.data.y, self.data.periods).dropna()

    def predictors(self) -> pd.DataFrame:
        return pd.DataFrame(self.data.x, self.data.dates)

    def plot(self, **options: Any) -> None:
        super().plot(steps=self.steps, **options)

    def contributions(self) -> pd.Series:
        return self.results.contributions(steps=self.headline + 1).iloc[:, -1]

    def news(self, earlier: Any, groups: ByName | None) -> pd.DataFrame:
        return self.results.news(earlier, self.dates[self.headline], groups)

    def records(self) -> list[Record]:
        estimation, found = self.results._estimation, []
        per_year = rows_per_year(self.data.periods)
        for k, end in enumerate(self.data.ends(self.dates).tolist()):
            errors = estimation.errors[end]
            rows = estimation.adjusted.known[-len(errors) :]
            naive = naive_forecasts(self.data.y, rows - k - 1, rows, per_year)
            ahead = f"as far ahead as {self.dates[k]}"
            found.append(record(ahead, self.data.y[rows], errors, naive))
        return found


def source_of(
    results: Any, units: str | None, freq: str | None, steps: int | None = None
) -> Source:
    """Only `AutoK3PRF` has other units, and only a `Nowcast` takes `steps`."""
    if isinstance(results, AutoK3PRFResults):
        return OfAuto(results, units, freq)
    if isinstance(results, NowcastResults):
        return OfNowcast(results, steps)
    return OfForecaster(results)
