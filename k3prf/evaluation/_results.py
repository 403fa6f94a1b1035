"""The results of a backtest."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from k3prf._base.storage import RESTORERS, Content, Saveable
from k3prf._input import spans
from k3prf._input.labels import is_dated
from k3prf._input.timeline import Timeline
from k3prf._output import display, plots
from k3prf._output.tables import facts, from_frame
from k3prf._runtime.checks import listing, one_of
from k3prf.evaluation._outside import with_outside
from k3prf.evaluation._record import LOSSES, Cell, Design, Record, place
from k3prf.evaluation._scores import Scores

LOOK_AHEAD = (
    "This backtest has look-ahead: for h > 1 it trains on targets dated after the "
    "forecast origin, so it overstates what a forecaster could achieve."
)
_SCORES = {
    "squared": "Out-of-sample R-squared",
    "absolute": "Absolute error saved on the mean",
}


def _range(counts: Any) -> str:
    return (
        " to ".join(map(str, sorted({counts.min(), counts.max()})))
        if counts.size
        else "none"
    )


def _among_predictors(design: Design) -> str:
    """Say whether the targets are predictors too: all, none or some of them."""
    if design.predictors is None:
        return "yes"
    count = sum(target in design.predictors for target in design.targets)
    if count == len(design.targets):
        return "yes"
    if count == 0:
        return "no"
    return f"{count} of {len(design.targets)}"


def _causes(failures: pd.DataFrame) -> list[str]:
    """Give one line for each cause of failures; reasons that differ in numbers are one."""
    groups = failures.groupby(
        [re.sub(r"\d+", "", why) for why in failures["reason"]], sort=False
    )
    largest = (
        sorted((group for _, group in groups), key=len, reverse=True)
        if len(failures)
        else []
    )
    lines = [
        f"{listing(g['method'].unique())} failed {len(g)} times. {g['reason'].iloc[0]}"
        for g in largest
    ]
    return lines[:10] + [f"{len(lines) - 10} more causes are in `failures`."] * (
        len(lines) > 10
    )


class BacktestResults(Scores, display.Tabulated, Saveable):
    """The results of `k3prf.backtest`, or of `backtest_nowcasts`.

    Scores use common dates: for each target and horizon, the origins at which all the
    methods compared have a forecast. A method with none there scores NaN, and takes
    no dates from the others.
    """

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_record" not in state:  # a pickle of the first release
            parts = ["_design", "_dates", "_values", "_actual", "_benchmark", "_failures"]
            state["_record"] = Record(*(state[name] for name in parts))
        vars(self).update(state)

    def _content(self) -> Content:
        design, *parts = (getattr(self._record, field.name) for field in fields(Record))
        return {"kind": "backtest", "design": vars(design), "parts": parts}

    @cached_property
    def forecasts(self) -> pd.DataFrame:
        """One row for each forecast.

        The columns are ``target``, ``method``, ``horizon``, ``origin``, ``date``,
        ``forecast``, ``actual`` and ``benchmark``, the mean of the training targets.
        With look-ahead, a last column ``look_ahead`` says so.
        """
        table = self._record.forecast_table()
        return table.assign(look_ahead=True) if self.look_ahead else table

    @cached_property
    def quantiles(self) -> pd.DataFrame:
        """One row for each quantile: the keys of `forecasts`, ``level`` and ``value``."""
        table = self._record.quantile_table()
        return table.assign(look_ahead=True) if self.look_ahead else table

    @cached_property
    def failures(self) -> pd.DataFrame:
        """One row for each forecast that could not be made, with the ``reason``."""
        return self._labelled(self._record.failure_table())

    @property
    def training_sizes(self) -> pd.DataFrame:
        """For each target, horizon and origin, ``nobs``: the window's complete pairs."""
        return self._record.size_table()

    def subset(
        self, start: Any = None, end: Any = None, exclude: Any = None
    ) -> BacktestResults:
        """Return the same results on fewer of the dates that were forecast.

        Parameters
        ----------
        start, end : date, optional
            Both are included, and ``"2008"`` stands for the whole year.
        exclude : date, pair or list, optional
            A date such as ``"2020"``, a span as a tuple or slice, or a list of those.

        Returns
        -------
        BacktestResults
            Every score, test and plot is of those dates. Tests join what remains.
        """
        dates = self._record.dates
        wanted = spans.within(dates, start, end)
        cut = self._record.only(
            wanted if exclude is None else wanted & ~spans.named(dates, exclude)
        )
        if (cut.places < 0).all():
            first, last = dates[
                self._record.places[self._record.places >= 0]
            ].sort_values()[[0, -1]]
            raise ValueError(f"No forecast is left. Choose dates from {first} to {last}.")
        return BacktestResults(cut)

    def with_forecasts(self, label: str, frame: pd.DataFrame) -> BacktestResults:
        """Return the same results with outside forecasts as one more method.

        A warning counts the rows that match nothing, and the dates that get no forecast.
        Those dates are listed in `failures`, and drop out of the common scores.

        Parameters
        ----------
        label : str
            The new method's name.
        frame : DataFrame
            The columns ``target``, ``horizon``, ``date`` and ``forecast``, where the date
            is the one that is forecast. The first two may be left out if there is only one.

        Returns
        -------
        BacktestResults
        """
        return BacktestResults(with_outside(self._record, str(label), frame))

    def summary(self, *, loss: str = "squared") -> display.Summary:
        """Describe the backtest: its R² by horizon, win shares, and failures.

        Parameters
        ----------
        loss : {"squared", "absolute"}

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        design, many = self._design, len(self._design.targets) > 4
        title = f"{_SCORES[one_of(loss, 'loss', LOSSES)]} by {design.axis}"
        frames = {
            title + ", median over targets" * many: self._median_r2(loss)
            if many
            else self.r2(loss=loss)
        }
        if design.vintages:
            frames = {f"RMSE by {design.axis}": self.rmse()} | frames
        if len(design.levels) > 1 and len(self.quantiles):
            title = f"Coverage of the {design.levels[-1] - design.levels[0]:.0%} interval"
            frames[title] = self.coverage().groupby("method", sort=False).mean()
        tables = [
            from_frame(frame, self._marked(name), ".3f") for name, frame in frames.items()
        ]
        if len(design.methods) > 1 and not design.vintages:
            wins = pd.DataFrame(
                {f"within {t}%": self.win_shares(t, loss=loss) for t in (0, 5, 10)}
            )
            tables.append(from_frame(wins, self._marked("Best method, % of cases"), ".1f"))
        notes = [LOOK_AHEAD * self.look_ahead, *_causes(self.failures)]
        if is_dated(self._record.dates):
            notes += Timeline.regular(self._record.dates).notes()
        return display.summarize(
            [facts(self._marked("Backtest"), *self._facts()), *tables], notes
        )

    def _facts(self) -> tuple[dict[str, Any], dict[str, Any]]:
        design, record = self._design, self._record
        h, o = np.nonzero(record.places >= 0)
        first, last = record.origins(h, o)[np.lexsort((h, o))[[0, -1]]].astype(str)
        left: dict[str, Any] = {"Targets": len(design.targets)}
        if not design.vintages:
            left["Target among predictors"] = _among_predictors(design)
            left["Window"] = f"{design.window}, {design.scheme}"
            if design.refit_every != 1:
                left["Refit every"] = f"{design.refit_every} origins"
            left |= {"Aggregate": design.aggregate or "none", "Missing": design.missing}
        if record.sizes is not None:
            scored = ~np.isnan(record.errors()).all(axis=0)
            left["Training pairs"] = _range(record.sizes[scored].astype(int))
        right = {
            "First origin": first,
            "Last origin": last,
            "Common dates": _range((~np.isnan(record.errors())).any(axis=0).sum(axis=-1)),
            "Failed forecasts": len(record.failures),
        }
        return left, right | ({} if record.kept is None else {"Dates": "a subset"})

    def _main_table(self) -> pd.DataFrame:
        return self.r2()

    def _latex_title(self) -> str:
        return "With look-ahead" * self.look_ahead

    def _title(self, cell: Cell) -> str:
        return self._marked(f"{cell.target}, {self._design.axis} {cell.horizon}")

    def plot(
        self,
        target: Hashable | None = None,
        horizon: int | None = None,
        methods: Sequence[str] | None = None,
        ax: plots.Axes | None = None,
    ) -> plots.Figure:
        """Plot forecasts against the actual values.

        Parameters
        ----------
        target, horizon : optional
            Each may be left out if the backtest has only one.
        methods : sequence of str, optional
            By default all.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        cell = self._record.cell(target, horizon, methods)
        return plots.against_actual(cell.actual, cell.forecasts, self._title(cell), ax)

    def plot_r2(
        self,
        target: Hashable | None = None,
        ax: plots.Axes | None = None,
        *,
        loss: str = "squared",
    ) -> plots.Figure:
        """Plot the out-of-sample R² by horizon.

        Parameters
        ----------
        target : optional
            By default, the median over all targets.
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        loss : {"squared", "absolute"}

        Returns
        -------
        matplotlib.figure.Figure
        """
        targets = self._design.targets
        if target is None and len(targets) > 1:
            table, title = self._median_r2(loss), f"Median of {len(targets)} targets"
        else:
            name = targets[place(target, targets, "target")]
            table, title = self.r2(loss=loss).xs(name, level="target"), str(name)
        return plots.r2_by_horizon(
            table, self._marked(title), (self._design.axis, _SCORES[loss]), ax
        )

    def plot_loss(
        self,
        target: Hashable | None = None,
        horizon: int | None = None,
        reference: str = "ar",
        ax: plots.Axes | None = None,
        *,
        loss: str = "squared",
    ) -> plots.Figure:
        """Plot cumulative loss saved against one method: rising is better.

        Parameters
        ----------
        target, horizon : optional
            Each may be left out if the backtest has only one.
        reference : str, default "ar"
            The method to compare with.
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        loss : {"squared", "absolute"}

        Returns
        -------
        matplotlib.figure.Figure
        """
        cell = self._record.cell(target, horizon)
        losses = LOSSES[one_of(loss, "loss", LOSSES)](cell.errors)
        theirs = losses.pop(*self._record.methods([reference]))
        saved = losses.rsub(theirs, axis=0).cumsum()
        return plots.loss_saved(saved, reference, self._title(cell), loss, ax)


RESTORERS["backtest"] = lambda content: BacktestResults(
    Record(Design(**content["design"]), *content["parts"])
)
