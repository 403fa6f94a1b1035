"""What drove the automatic forecaster's forecasts, and what changed them."""

# ruff: noqa: SLF001

from __future__ import annotations

from copy import copy
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from k3prf._base.naming import (
    CONTROLS,
    NO_PREDICTORS,
    OWN_PAST,
    SEASON,
    ByName,
    Words,
    grouped,
)
from k3prf._input.labels import as_dates, is_dated, is_ordered, like, require_one_period
from k3prf._output import plots
from k3prf._runtime.checks import whole_number
from k3prf._runtime.types import Array
from k3prf.auto._known_ahead import KnownAhead
from k3prf.auto._news import Walk
from k3prf.auto._published import Published
from k3prf.auto._run import Run
from k3prf.auto._units import as_days

_FURTHEST = 1000  # steps to a date that news may be asked about


def _as_aggregated(run: Run, part: Array, aggregate: str | None) -> Array:
    """Return a known part, with each step's as it enters the mean or sum so far."""
    if aggregate is None:
        return part
    past, future = np.split(part, [len(run.past)])
    counts = np.arange(1, len(future) + 1)
    if run.log:
        return np.r_[past, np.log(np.cumsum(np.exp(future)) / counts)]
    return np.r_[past, np.cumsum(future) / (counts if aggregate == "mean" else 1)]


def _as_label(date: Any, dates: pd.Index, freq: str | None) -> Any:
    """Write a user's date like two neighbouring `dates`, or as a period of `freq`."""
    if not is_dated(dates):
        if not isinstance(date, Integral):
            raise ValueError(
                f"The data have no dates, so give a row's number, such as {dates[-1]}."
            )
        return date
    if freq is not None:
        period = pd.Period(date, freq)
        require_one_period(date, period.end_time - period.start_time)
        return period
    first, second = as_days(dates)
    require_one_period(date, second - first, ', or pass freq="Q" or "Y" for their mean')
    if isinstance(dates, pd.PeriodIndex):
        return pd.Period(date, dates.freq)
    # A month such as "2027-06" names the one date that it holds.
    label = pd.Period(date) if isinstance(date, str) else date
    return like(as_dates(pd.Index([label])), dates)[0]


class Drivers(Published):
    """The forecasts, taken apart."""

    def contributions(
        self,
        groups: ByName | None = None,
        *,
        steps: int | None = None,
        units: str | None = None,
        freq: str | None = None,
        controls: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """Split each forecast exactly into own past, season and predictors.

        A predictor's part is what its recent values add to the forecast, compared with
        having stayed at its mean. ``(own past)`` is the forecast with every predictor at
        its mean and no season, so it holds the level. The parts describe the forecast,
        not cause and effect: correlated predictors share the credit.

        Parameters
        ----------
        groups : mapping or Series, optional
            Each predictor's group, as in ``fred.groups``, or each group's predictors.
            Predictors without a group are summed as ``Other``.
        steps, units, freq, controls : optional
            As in `get_forecast`.

        Returns
        -------
        DataFrame
            A row for each predictor or group, then ``(own past)``, ``(season)``, and any
            ``(controls)``. A column for each date, which sums to its forecast.

        Examples
        --------
        >>> from k3prf import AutoK3PRF, datasets
        >>> fred = datasets.load_fred_md()
        >>> panel = fred.transformed().loc["2005":"2008"]
        >>> rate = fred.levels["UNRATE"].loc["2005":"2008"]
        >>> res = AutoK3PRF(rate, panel, horizon=1).fit()
        >>> parts = res.contributions(fred.groups)
        >>> parts.loc[["(own past)", "Labor market", "Output and income"]].round(2)
        date               2009-01
        (own past)            7.54
        Labor market          0.08
        Output and income     0.03
        >>> parts.sum().round(2).tolist(), res.forecast().round(2).tolist()
        ([7.69], [7.69])
        """
        data = self._data
        view = self._for_steps(controls, steps)._standpoint(steps)
        outlook = self._outlook(view.run(), units, freq)
        run, forecasts = outlook.run, view.forecasts()

        memory = self._basis.memory
        at_the_means = memory.remembered(np.zeros((1, memory.means.shape[1])))[0]
        by_step = view.by_predictor(at_the_means)
        of_predictors = np.zeros((len(data.names), len(outlook.periods)))
        of_predictors[memory.scaler.keep] = outlook.parts(forecasts, by_step)

        # The past loses its season too, or a yearly rate would seem to have one.
        rest = run.paths(forecasts - by_step.sum(axis=0))
        aggregate = data.settings.aggregate
        season = _as_aggregated(run, run.season, aggregate)
        both = _as_aggregated(run, run.season + run.of_controls, aggregate)
        with_both = outlook.of_paths(rest)
        with_season = outlook.of_paths(run.without(rest, both - season))
        with_neither = outlook.of_paths(run.without(rest, both))

        dates = None if data.timeline is None else outlook.periods
        table = pd.DataFrame(of_predictors, data.names, dates)
        known = {SEASON: with_season - with_neither}
        if data.known_ahead is not None:
            known[CONTROLS] = with_both - with_season
        own_past = outlook.values(forecasts) - table.sum().to_numpy() - sum(known.values())
        others = pd.DataFrame({OWN_PAST: own_past, **known}, dates).T
        return grouped(pd.concat([table, others]), groups)

    def _require_earlier(self, earlier: Any) -> None:
        if not isinstance(earlier, Drivers):
            raise TypeError("news takes the results of an earlier AutoK3PRF(...).fit().")
        old, new = earlier._data, self._data
        if old.endog.names != new.endog.names:
            raise ValueError(
                f"The earlier fit is of {old.endog.names[0]}, and this one of "
                f"{new.endog.names[0]}. Pass a fit of the same target, under one name."
            )
        if old.settings.aggregate or new.settings.aggregate:
            raise ValueError(
                "With aggregate, two origins forecast different periods. Fit both without "
                "it, and use freq for the means of quarters or years."
            )
        if not (old.timeline and new.timeline and is_ordered(old.timeline.index)):
            raise ValueError(
                "news needs dates, to match the fits' rows. Index both by date."
            )
        ours, theirs = new.timeline.future(1, new.last), old.timeline.future(1, old.last)
        if ours.dtype.kind != theirs.dtype.kind or type(ours) is not type(theirs):
            raise ValueError("The two fits have different kinds of dates. Use the same.")
        if isinstance(ours, pd.PeriodIndex) and ours.freq != theirs.freq:
            raise ValueError(
                "The two fits have different frequencies. Use the same series."
            )
        if theirs[0] > ours[0]:
            raise ValueError(
                "The earlier fit has later data. Swap them: later.news(earlier)."
            )

    def _rows_since(self, earlier: Drivers) -> int:
        index = self._data.timeline.index[: self._data.last + 1]  # type: ignore[union-attr]
        origin = earlier._data.dates(np.array([earlier._data.last]))
        place = index.get_indexer(origin)[0]
        if place < 0:
            raise ValueError(
                f"The later fit has no row for {earlier._data.label(earlier._data.last)}, "
                "where the earlier one ends. Give both the same kind of dates."
            )
        return len(index) - 1 - int(place)

    def _steps_to(self, date: Any, freq: str | None) -> int:
        """Return the steps to the end of a date or period, which must not have passed."""
        timeline: Any = self._data.timeline
        origin = timeline.index[[self._data.last]]
        label = _as_label(date, origin.append(timeline.shift(origin, 1)), freq)
        steps = 0
        for step in range(1, _FURTHEST):
            reached = timeline.shift(origin, step)
            period = reached[0] if freq is None else as_days(reached).to_period(freq)[0]
            if period > label:
                break
            steps = step if period == label else 0
        if not steps:
            raise ValueError(
                f"{label} is not among the dates after {origin[0]}, where the data end. "
                "Choose a date that is still to be forecast."
            )
        return steps

    def _with_controls_of(self, later: Drivers, revised: bool) -> Self:
        """Return these results with the later fit's controls.

        Unless `revised`, those only fill the dates that this fit lacks.
        """
        own, theirs = self._data.known_ahead, later._data.known_ahead
        if own is None or theirs is None:
            return self
        first, second = (theirs, own) if revised else (own, theirs)
        table = first.table.combine_first(second.table)[own.table.columns]
        results = copy(self)
        results._data = copy(self._data)
        results._data.known_ahead = KnownAhead(table)
        return results

    def news(
        self,
        earlier: Any,
        date: Any = None,
        groups: ByName | None = None,
        *,
        units: str | None = None,
        freq: str | None = None,
        controls: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """Say what changed the forecast of one date since an earlier fit.

        A new value is news only as far as it differs from what was expected. The target
        was expected to follow the earlier forecasts, and each predictor its own AR(3).

        Parameters
        ----------
        earlier : AutoK3PRFResults
            A fit of the same target on older data.
        date : str or Period, optional
            The date to explain, or with `freq` the quarter or year. By default the last
            that both fits forecast, or else this fit's last.
        groups : mapping or Series, optional
            As in `contributions`.
        units, freq, controls : optional
            As in `get_forecast`.

        Returns
        -------
        DataFrame
            The ``news`` and ``revisions`` of each predictor or group, and of the target
            itself in ``(own past)``. Two rows hold ``re-estimation``: ``(shorter
            horizon)`` for the change to the direct fit of fewer steps, and ``(model)``
            for learning from the new data. Changed values of any controls, assumed ones
            too, are revisions in the row ``(controls)``. All cells sum to the change, and
            the columns are named after the date.

        Examples
        --------
        See why the forecast of unemployment in December 2008 changed with October's data.

        >>> from k3prf import AutoK3PRF, datasets
        >>> fred = datasets.load_fred_md()
        >>> rate, panel = fred.levels["UNRATE"], fred.transformed()
        >>> def fit(end):
        ...     return AutoK3PRF(rate["1995":end], panel["1995":end], horizon=3).fit()
        >>> table = fit("2008-10").news(fit("2008-09"), "2008-12", fred.groups)
        >>> rows = ["(own past)", "Labor market", "(model)"]
        >>> table.loc[rows, ["news", "re-estimation"]].round(2)
        2008-12       news  re-estimation
        (own past)    0.21           0.00
        Labor market  0.01           0.00
        (model)       0.00           0.03
        """
        self._require_earlier(earlier)
        new_rows = self._rows_since(earlier)
        if date is not None:
            steps = self._steps_to(date, freq)
        elif earlier.model.horizon > new_rows:
            steps = min(earlier.model.horizon - new_rows, self.model.horizon)
        else:
            steps = self.model.horizon

        later = self._for_steps(controls, steps)
        end = later._standpoint(steps)
        period = self._outlook(end.run(), units, freq).periods[-1]
        as_it_was, start = (
            earlier._with_controls_of(later, revised)._standpoint(new_rows + steps)
            for revised in (False, True)
        )
        walk = Walk(start, earlier._data, self._data, period, units, freq)
        return grouped(walk.table(walk.value(as_it_was), walk.value(end)), groups)

    def plot_news(
        self,
        earlier: Any,
        date: Any = None,
        top: int = 12,
        ax: plots.Axes | None = None,
        *,
        groups: ByName | None = None,
        descriptions: ByName | None = None,
        units: str | None = None,
        freq: str | None = None,
        controls: ArrayLike | None = None,
    ) -> plots.Figure:
        """Plot the largest parts of `news`, the sum of the others, and re-estimation.

        Parameters
        ----------
        earlier, date, groups, units, freq, controls
            As in `news`.
        top : int, default 12
            How many predictors or groups to name.
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        descriptions : mapping or Series, optional
            Words to show for the series' names. FRED-MD's have theirs by default.

        Returns
        -------
        matplotlib.figure.Figure
        """
        table = self.news(earlier, date, groups, units=units, freq=freq, controls=controls)
        table = table.rename(Words(self._data.names, descriptions))
        always = int(table.index.isin(NO_PREDICTORS).sum())
        return plots.news(table, whole_number(top, "top", 1), always, "forecast", ax)
