"""A fitted model beyond its sample: forecasts, new rows, and a later origin."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from k3prf._base.fitted import Fitted
from k3prf._base.naming import ByName, Words
from k3prf._base.prediction import PredictionResults, fan_chart
from k3prf._core.estimator import Workspace
from k3prf._core.pairs import with_controls
from k3prf._core.sample import Origins, Targets
from k3prf._input import appending, new_rows
from k3prf._input.blocks import Block
from k3prf._output import plots
from k3prf._runtime.checks import remembering_warnings, true_or_false, whole_number
from k3prf._runtime.types import Array


class Forecaster(Fitted):
    """Results that forecast, with a fit of the same specification for each step.

    A subclass writes ``summary`` and ``_stored``.
    """

    _named_the_origin = False

    def _steps(self, steps: int | None) -> range:
        if self._data.horizon == 0:
            raise ValueError(
                "With horizon=0 the rows are already paired, so there is no future to "
                "forecast. Use predict with new rows, or a horizon of at least 1."
            )
        count = self._data.horizon if steps is None else steps
        return range(1, whole_number(count, "steps", 1) + 1)

    def _future(self, steps: range) -> pd.Index | None:
        timeline = self._data.timeline
        return None if timeline is None else timeline.future(len(steps), self._data.last)

    def _require_origin(self) -> None:
        self._data.require_origin()

    def _origin(self, workspace: Workspace, steps: int) -> Origins:
        """Return the last row, which the forecasts of so many `steps` start from."""
        self._require_origin()
        if not self._named_the_origin and (stale := self._data.stale_target()):
            self._named_the_origin = True
            self._warn(stale)
        row = np.array([self._data.last])
        return workspace.later_origins(self._data.predictors(), self._ahead(steps), row)

    def _ahead(self, steps: int) -> Targets:
        """Return the targets, with all that is known of the next `steps` periods."""
        return self._estimation.targets

    def _prepare(self, workspace: Workspace, steps: range, intervals: bool = False) -> None:
        """Fit all steps at once, which is faster than one by one."""
        for step in reversed(steps):
            self._data.require_informative(self._estimation.pairs(step))
        self._estimation.prepare(workspace, steps, steps if intervals else ())
        if self._data.horizon > 1:
            self._warn_of_a_poor_fit(1)

    def _labelled(self, by_step: list[Array], steps: range) -> pd.Series | Array:
        values = np.array([forecast.item() for forecast in by_step])
        return self._data.series(values, self._future(steps))

    def forecast(self, steps: int | None = None) -> pd.Series | Array:
        """Forecast the periods after the last row, all from that row.

        The same specification is estimated separately for each step, with any tuning done
        again. If the model has `aggregate`, step s is the mean or sum of periods 1 to s.

        Parameters
        ----------
        steps : int, optional
            How many periods; by default the model's horizon.

        Returns
        -------
        Series or ndarray
            The forecasts, labelled with their dates.
        """
        horizons, workspace = self._steps(steps), self._workspace()
        origin = self._origin(workspace, len(horizons))
        self._prepare(workspace, horizons)
        by_step = [self._estimation.forecast(workspace, h, origin) for h in horizons]
        return self._labelled(by_step, horizons)

    def get_forecast(self, steps: int | None = None) -> PredictionResults:
        """Return `forecast` with prediction intervals.

        Each step's interval is symmetric, and comes from that step's errors on ten
        held-out blocks of dates. The model is estimated again without each block, any
        tuning included. At step h, that fit also leaves out h + p periods on both sides
        of the block, where p is the number of the target's lags in the model.

        Parameters
        ----------
        steps : int, optional
            How many periods; by default the model's horizon.

        Returns
        -------
        PredictionResults
        """
        horizons, workspace = self._steps(steps), self._workspace()
        origin = self._origin(workspace, len(horizons))
        self._prepare(workspace, horizons, intervals=True)
        by_step = [self._estimation.distribution(workspace, h, origin) for h in horizons]
        forecasts = self._labelled([step.centre for step in by_step], horizons)
        return PredictionResults(forecasts, by_step)

    def _new_origins(self, new: Block, exog: Any, endog: Any, controls: Any) -> Origins:
        """Return what the estimator needs of new rows, which `exog` was read into."""
        data = self._data
        lags = new_rows.lags(data, new, exog, endog, np.arange(data.settings.lags))
        linear = with_controls(lags, new_rows.controls(data, new, exog, controls))
        features = self._estimation.basis.features(new_rows.as_predictors(data, new))
        return Origins(features, linear)

    def _read_origins(
        self, exog: Any, endog: Any, others: dict[str, Any]
    ) -> tuple[Origins, pd.Index | None]:
        """Return new rows as origins, and the dates that their predictions are about."""
        _require_roles(others, "controls")
        exog = new_rows.read(self._data, exog, "exog")
        new = new_rows.predictors(self._data, exog)
        origins = self._new_origins(new, exog, endog, others.get("controls"))
        return origins, self._data.later(new.index)

    def predict(
        self, exog: ArrayLike | None = None, endog: ArrayLike | None = None, **others: Any
    ) -> pd.Series | Array:
        """Predict the target at the model's horizon from rows of predictors.

        Parameters
        ----------
        exog : array_like, optional
            New rows. The columns of a DataFrame are matched by name, and others are
            ignored. By default, the fitted values are returned.
        endog : array_like, optional
            The target's own past, for a model with lags. It is not needed where the
            model's data or a column of `exog` have it by date. An array ends at the
            last row of `exog`, and starts p − 1 rows before the first, where p is the
            number of lags. An `Ensemble` has four.
        **others
            Further inputs of a model that has any. An `Ensemble` has none.

        Returns
        -------
        Series or ndarray
            One value for each row, labelled with the date that is predicted.
        """
        if exog is None:
            return self.fittedvalues.copy()
        origins, dates = self._read_origins(exog, endog, others)
        values = self._estimation.forecast(self._workspace(), self._data.horizon, origins)
        return self._data.series(values[0], dates)

    def get_prediction(
        self, exog: ArrayLike, endog: ArrayLike | None = None, **others: Any
    ) -> PredictionResults:
        """Return `predict` with prediction intervals, made as in `get_forecast`.

        Parameters
        ----------
        exog, endog : array_like
            As in `predict`. The intervals suit rows that the model was not fitted on.
        **others
            As in `predict`.

        Returns
        -------
        PredictionResults
        """
        horizon, workspace = self._data.horizon, self._workspace()
        if exog is None:
            origins, dates = self._in_sample(workspace, horizon), self._target_dates
        else:
            origins, dates = self._read_origins(exog, endog, others)
        found = self._estimation.distribution(workspace, horizon, origins)
        return PredictionResults(self._data.series(found.centre[0].copy(), dates), [found])

    @remembering_warnings
    def append(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        refit: bool = False,
        **others: Any,
    ) -> Self:
        """Return new results with later rows added, so that forecasts start from them.

        Parameters
        ----------
        endog, exog : array_like
            The rows that directly follow the model's; ones that overlap or skip are
            refused. `endog` may also fill in last values of the target that were not yet
            published.
        refit : bool, default False
            Estimate everything again on all rows. Otherwise the estimates stay those of
            the original sample, and so do `nobs`, `fittedvalues` and the intervals'
            widths.
        **others
            Further inputs of a model that has any. An `Ensemble` has none.

        Returns
        -------
        results
            Of the same class. These results do not change.
        """
        _require_roles(others, "proxies", "controls")
        data = appending.appended(self._data, endog, exog, others)
        if true_or_false(refit, "refit"):
            return self._refit(self.model._on(appending.relearnt(data)))  # noqa: SLF001
        estimation = self._estimation.continued(data.targets())
        return type(self)(self.model._on(data), estimation, self._warned)  # noqa: SLF001

    def _refit(self, model: Any) -> Self:
        return model.fit()

    def plot_forecast(
        self,
        steps: int | None = None,
        *,
        history: int = 60,
        levels: Sequence[float] = (0.5, 0.75, 0.9),
        ax: plots.Axes | None = None,
        descriptions: ByName | None = None,
    ) -> plots.Figure:
        """Plot the target's recent past, and its forecasts as a fan chart.

        Parameters
        ----------
        steps : int, optional
            How many periods to forecast; by default the model's horizon.
        history : int, default 60
            How many past periods to show.
        levels : sequence of float, default (0.5, 0.75, 0.9)
            The coverage of each band; empty for none.
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        descriptions : mapping or Series, optional
            Words to show for the series' names. FRED-MD's have theirs by default.

        Returns
        -------
        matplotlib.figure.Figure
        """
        data = self._data
        rows = np.arange(data.last + 1)
        name = Words(data.names, descriptions)(self.model.endog_names)
        past = pd.Series(data.y[rows], data.dates(rows), name=name)
        found = self.get_forecast(steps) if np.size(levels) else self.forecast(steps)
        return fan_chart(
            found, past, history, levels, ax, aggregate=data.settings.aggregate
        )


def _require_roles(others: dict[str, Any], *roles: str) -> None:
    """Refuse a misspelt keyword. A model that lacks a role refuses its values later."""
    for name in others:
        if name not in roles:
            raise TypeError(f"Unexpected keyword argument {name!r}.")
