"""Nowcasting: a quarterly or annual target from more frequent, ragged predictors."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from k3prf._base.nowcaster import Nowcaster
from k3prf._base.prediction import PredictionResults, fan_chart
from k3prf._base.saved_data import saved_kernel
from k3prf._base.storage import RESTORERS, Content, Saveable
from k3prf._core.direct import factor_counts
from k3prf._core.mixed import MixedFilter
from k3prf._core.ragged import Extender
from k3prf._input.blocks import Block
from k3prf._input.mixed_data import NAMES, MixedData
from k3prf._output import display, plots
from k3prf._output.tables import facts, from_frame
from k3prf._runtime.checks import optional_count, whole_number
from k3prf.kernels import as_kernel

__all__ = ["Nowcast", "NowcastResults"]


class Nowcast:
    """Estimate a quarterly or annual series before it is published, from frequent ones.

    Each predictor is continued to the period's end by its own AR(3). With no option, the
    nowcast is a fixed mean of linear filters, on predictors scaled by their relevance.
    With `kernel`, `n_factors` or `proxies`, it is one mixed-frequency kernel filter:
    pass 1 on features aggregated to the target's periods, pass 2 on each row, and pass 3
    on the rows' factors, aggregated in the same way.

    Parameters
    ----------
    endog : Series
        The stationary target: by quarter or year, or a column of a more frequent table
        that is filled once in each period.
    exog : DataFrame
        Stationary monthly or quarterly predictors. Each may start late, have gaps, or
        end at its own date. The target's own column is ignored.
    proxies : Series or DataFrame, optional
        Theory-guided proxies, at the frequency of `endog` or of `exog`.
    kernel, n_factors : optional
        As in `K3PRF`. One filter is Gaussian, with one factor, unless told otherwise.
    aggregation : {"growth", "mean", "last"}
        How rows add up to a period. ``"growth"`` is for the growth or change of a period's
        mean or total, such as GDP's: five months with weights 1, 2, 3, 2, 1 for a quarter.
        ``"mean"`` is for a period's average or sum, and ``"last"`` for a value at its end.

    Examples
    --------
    >>> from k3prf import Nowcast, datasets
    >>> growth = 100 * ((1 + datasets.load_gdp().pct_change()) ** 4 - 1)
    >>> now = Nowcast(growth, datasets.load_fred_md().transformed()).fit()
    >>> str(now.forecast().index[-1])
    '2026Q3'
    """

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        proxies: ArrayLike | None = None,
        *,
        kernel: str | Callable[..., ArrayLike] | None = None,
        n_factors: int | str | None = None,
        aggregation: str = "growth",
    ) -> None:
        self._data = data = MixedData(endog, exog, proxies, aggregation)
        one_filter = not (kernel is None and n_factors is None and proxies is None)
        self._kernel = as_kernel(kernel or "gaussian") if one_filter else None
        self._counts = factor_counts(
            n_factors, len(data.proxies.names) if data.proxies else None
        )

    @property
    def endog_names(self) -> Hashable:
        """The target's name."""
        return self._data.name

    @property
    def exog_names(self) -> list[Hashable]:
        """The names of the predictors in use."""
        return list(self._data.names)

    def fit(self) -> NowcastResults:
        """Estimate the model.

        Returns
        -------
        NowcastResults
        """
        nowcaster = Nowcaster(
            self._data, Extender.learn(self._data.x), self._kernel, self._counts
        )
        return NowcastResults(self, nowcaster)

    def _restore(self, content: Content) -> NowcastResults:
        extender = Extender(**content["extender"])
        nowcaster = Nowcaster(self._data, extender, self._kernel, self._counts, content)
        return NowcastResults(self, nowcaster)


class NowcastResults(display.Summarized, Saveable):
    """The results of `Nowcast.fit`. Values of the target are labelled by period.

    Attributes
    ----------
    model : Nowcast
        The model that was fitted.
    """

    def __init__(self, model: Nowcast, nowcaster: Nowcaster) -> None:
        self.model, self._nowcaster, self._data = model, nowcaster, nowcaster.data

    def _content(self) -> Content:
        with suppress(ValueError):  # a sample too short for intervals still saves
            self.get_forecast()
        return {"kind": "nowcast", **self._nowcaster.content()}

    def _periods(self, steps: int | None) -> pd.PeriodIndex:
        optional_count(steps, "steps", 1)
        return self._data.future(steps)

    def _filter(self) -> MixedFilter:
        if not isinstance(self._nowcaster.fit, MixedFilter):
            raise AttributeError(
                "The combination averages many filters, so it has no factors or kernel of "
                "its own. Fit one filter, as with n_factors=1."
            )
        return self._nowcaster.fit

    @property
    def nobs(self) -> int:
        """The number of the target's periods that the model was fitted on."""
        return len(self._data.known)

    @cached_property
    def fittedvalues(self) -> pd.Series:
        """The in-sample fit, from complete periods."""
        data, sample = self._data, self._nowcaster.sample
        windows = sample.x[sample.ends[:, None] + np.arange(1 - len(data.weights), 1)]
        return pd.Series(
            self._nowcaster.predict(windows), data.periods[data.known], name=data.name
        )

    @cached_property
    def factors(self) -> pd.DataFrame:
        """One filter's factors, on the dates of `exog`."""
        values = self._filter().factors(self._nowcaster.sample)
        return pd.DataFrame(values, self._data.dates).rename(columns=lambda k: f"F{k + 1}")

    @cached_property
    def params(self) -> pd.Series:
        """One filter's coefficients on the aggregated `factors`, after the constant."""
        one = self._filter()
        return pd.Series(
            np.r_[one.fit.intercept, one.scaling()[1]], ["const", *self.factors]
        )

    def forecast(self, steps: int | None = None) -> pd.Series:
        """Estimate the periods after the target's last value: backcast, nowcast, forecast.

        Parameters
        ----------
        steps : int, optional
            How many periods. By default, up to the one that holds the row after the
            last of `exog`.

        Returns
        -------
        Series
        """
        periods = self._periods(steps)
        return pd.Series(self._nowcaster.forecast(periods), periods, name=self._data.name)

    def get_forecast(self, steps: int | None = None) -> PredictionResults:
        """Return `forecast` with its distribution.

        It comes from held-out errors in the last 60 periods, each made with the same rows
        of each series missing as now. So intervals narrow as the period fills.

        Parameters
        ----------
        steps : int, optional
            As in `forecast`.

        Returns
        -------
        PredictionResults
        """
        return PredictionResults(
            self.forecast(steps), self._nowcaster.held_out(self._periods(steps))
        )

    def news(self, earlier: NowcastResults, date: Any = None) -> pd.DataFrame:
        """Say what moved the nowcast since an earlier fit.

        Parameters
        ----------
        earlier : NowcastResults
            A fit of the same target on older data.
        date : str or Period, optional
            The period to explain. By default the last that both fits forecast, or else
            this fit's last.

        Returns
        -------
        DataFrame
            For each predictor, the effects of new values (``news``) and of ``revisions``
            under the earlier fit. The last row, ``(model)``, holds ``re-estimation``. All
            cells sum to the change, and the columns are named after the period.
        """
        if not isinstance(earlier, NowcastResults):
            raise TypeError("news takes the results of an earlier Nowcast(...).fit().")
        theirs = earlier._nowcaster
        old, new = theirs.data, self._data
        if old.periods.freq != new.periods.freq or old.dates.freq != new.dates.freq:
            raise ValueError(
                "The two fits have different frequencies. Use the same series."
            )
        if old.dates[-1] > new.dates[-1] or old.periods[-1] > new.periods[-1]:
            raise ValueError(
                "The earlier fit has later data. Swap them: later.news(earlier)."
            )
        ours = new.future(None)
        period = [ours[-1], *ours.intersection(old.future(None))][-1]
        period = period if date is None else pd.Period(date, new.periods.freq)
        if period < ours[0]:
            raise ValueError(f"{period} is published already. Choose {ours[0]} or later.")
        return self._nowcaster.news(theirs, period).rename_axis(columns=str(period))

    def summary(self) -> display.Summary:
        """Give the nowcasts, and how many series of each group have each recent row.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        data, fit = self._data, self._nowcaster.fit
        first, last = data.periods[data.known[[0, -1]]]
        left = {"Dep. Variable": data.name, "First target": first, "Last target": last}
        right = {
            "No. Observations": self.nobs,
            "No. Predictors": len(data.names),
            "Model": "combination",
        }
        if isinstance(fit, MixedFilter):
            right |= {
                "Model": re.sub(r"(\.\d{3})\d+", r"\1", repr(fit.kernel)),
                "No. Factors": fit.fit.n_factors[0],
            }
        weights = ", ".join(f"{w:.0f}" for w in data.weights / data.weights[0])
        unit = NAMES[data.dates.freqstr[0]]
        notes = [
            f"The target is taken to weigh its last {unit}s by {weights} (aggregation "
            f'"{data.aggregation}"). Missing {unit}s come from each series\' own AR(3).'
        ]
        try:
            table = self.get_forecast().summary_frame(0.1)
        except ValueError as error:
            table, notes = self.forecast().to_frame("mean"), [*notes, str(error)]
        kinds = [
            ("backcast", "nowcast", "forecast")[1 + np.sign((p - data.current).n)]
            for p in table.index
        ]
        tables = [
            facts("Nowcast", left, right),
            from_frame(table.set_index(pd.Index(kinds), append=True), "With 90% intervals"),
            from_frame(data.availability(), f"Series with a value, by their last {unit}"),
        ]
        return display.summarize(tables, notes)

    def plot_forecast(
        self,
        steps: int | None = None,
        *,
        history: int = 20,
        levels: Sequence[float] = (0.5, 0.75, 0.9),
        ax: plots.Axes | None = None,
    ) -> plots.Figure:
        """Plot the target's recent past, and its estimates as a fan chart.

        Parameters
        ----------
        steps, history, levels, ax : optional
            As in `K3PRFResults.plot_forecast`, with 20 periods of history.

        Returns
        -------
        matplotlib.figure.Figure
        """
        past = pd.Series(self._data.y, self._data.periods, name=self._data.name)
        return fan_chart(self, past, steps, history, levels, None, ax)

    def plot_factors(self, ax: plots.Axes | None = None) -> plots.Figure:
        """Plot one filter's `factors`, each in standard deviations.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.factors((self.factors - self.factors.mean()) / self.factors.std(), ax)

    def plot_news(
        self,
        earlier: NowcastResults,
        date: Any = None,
        top: int = 12,
        ax: plots.Axes | None = None,
    ) -> plots.Figure:
        """Plot the largest parts of `news`, the sum of the others, and re-estimation.

        Parameters
        ----------
        earlier, date
            As in `news`.
        top : int, default 12
            How many predictors to name.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.news(self.news(earlier, date), whole_number(top, "top", 1), ax)


def _restore(content: Content) -> NowcastResults:
    inputs = {role: Block(role, *parts) for role, parts in content["inputs"].items()}
    kernel = saved_kernel(content, *content["kernel"]) if "kernel" in content else None
    return Nowcast(**inputs, kernel=kernel, **content["options"])._restore(content)  # type: ignore[arg-type]  # noqa: SLF001


RESTORERS["nowcast"] = _restore
