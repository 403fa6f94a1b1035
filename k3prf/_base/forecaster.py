"""What the results of every forecasting model have in common."""

from __future__ import annotations

from collections.abc import Sequence
from contextvars import ContextVar
from copy import copy
from functools import cached_property
from typing import Any, NoReturn, Protocol, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from k3prf._base.diagnostics import ABSENT, is_persistent, naive_warning
from k3prf._base.model import Model, with_data
from k3prf._base.prediction import PredictionResults, fan_chart
from k3prf._base.storage import Saveable
from k3prf._core.gram import Gram
from k3prf._core.inference import held_out_errors
from k3prf._core.pairs import Pairs, with_controls
from k3prf._input import appending, new_rows
from k3prf._input.model_data import ModelData
from k3prf._output import display, plots
from k3prf._runtime.checks import true_or_false, warn, whole_number
from k3prf._runtime.progress import with_progress
from k3prf._runtime.types import Array, Rows
from k3prf.kernels import Kernel

_QUICK_ROWS = 3000
_SHOWN_WORK = 1500**2 * 600
_HURRIED = ContextVar("hurried", default=False)


class Fit(Protocol):
    def predict(self, gram: Any, new: Rows | Array, lags: Array) -> Array: ...


class Forecaster(display.Summarized, Saveable):
    """Results that forecast, by refitting one specification for each step."""

    _warned = False

    def __init__(
        self, model: Model, data: ModelData, pairs: Pairs, kernels: Sequence[Kernel]
    ) -> None:
        self.model = model
        self._data, self._pairs, self._kernels = data, pairs, kernels
        self._fits: dict[int, Fit] = {}  # by horizon
        self._errors: dict[int, Array] = {}

    def _estimate(self, gram: Any, pairs: Pairs, held: Pairs | None = None) -> Fit:
        """Fit this specification to other pairs, using nothing near those `held` out."""
        raise NotImplementedError

    @property
    def _residuals(self) -> Array:
        raise NotImplementedError

    def _gram(self) -> Any:
        # Made afresh each time, so that results never hold kernel matrices.
        return Gram(self._data.x, self._kernels)

    def __repr__(self) -> str:
        return f"<Results of {repr(self.model)[1:-1]}, {self.nobs} pairs>"

    def __getattr__(self, name: str) -> NoReturn:
        why = ABSENT.get(name, "")
        raise AttributeError(
            f"{type(self).__name__} has no attribute {name!r}. {why}".strip()
        )

    def _typical_error(self, pairs: Pairs) -> float:
        """Estimate the mean absolute error of a horizon's forecasts, without a new fit."""
        raise NotImplementedError

    def _check(self, horizon: int) -> None:
        """Warn, once, if a horizon's fit is clearly worse than no change."""
        if horizon and not self._warned and is_persistent(self._data.y):
            pairs = self._data.pairs(horizon)
            if message := naive_warning(self._data, pairs, self._typical_error(pairs)):
                self._warned = True
                warn(message)

    @property
    def nobs(self) -> int:
        """The number of pairs that the model was fitted on."""
        return len(self._pairs.rows)

    @cached_property
    def _target_dates(self) -> pd.Index | None:
        return self._data.dates(self._pairs.rows + self._data.horizon)

    @cached_property
    def fittedvalues(self) -> pd.Series | Array:
        """The in-sample fit, labelled with the dates that it is about."""
        fitted = self._pairs.y[0] - self._residuals
        return self._data.series(fitted, self._target_dates)

    @cached_property
    def resid(self) -> pd.Series | Array:
        """The in-sample errors, labelled like `fittedvalues`."""
        return self._data.series(self._residuals.copy(), self._target_dates)

    @cached_property
    def rsquared(self) -> float:
        """The in-sample R². It is high even for noise, and says little of accuracy."""
        return float(1 - np.mean(self._residuals**2) / self._pairs.y[0].var())

    def _held_out(self, horizon: int, gram: Any = None) -> Array:
        """Return the held-out errors at a horizon: the model's, then the mean's."""
        if horizon not in self._errors:
            gram = gram or self._gram()
            self._prepare((), [horizon], gram)
        if horizon not in self._errors:
            pairs = self._data.pairs(horizon)

            def forecast(known: Pairs, held: Pairs) -> Array:
                fit = self._estimate(gram, known, held)
                return fit.predict(gram, held.rows, held.linear)

            try:
                self._errors[horizon] = held_out_errors(pairs, forecast)[:, 0]
            except ValueError as error:
                raise ValueError(
                    f"The model cannot be refitted with a block held out. {error}"
                ) from error
        return self._errors[horizon]

    @property
    def rsquared_cv(self) -> float:
        """The R² on ten held-out blocks, with the tuning redone for each."""
        ours, means = self._held_out(self._data.horizon)
        return float(1 - (ours @ ours) / (means @ means))

    def _is_quick(self) -> bool:
        return self.nobs <= _QUICK_ROWS and not _HURRIED.get()

    def _repr_html_(self) -> str:
        # Merely showing results should not keep a notebook waiting.
        token = _HURRIED.set(self.nobs**2 * (len(self._data.names) + 400) > _SHOWN_WORK)
        try:
            return super()._repr_html_()
        finally:
            _HURRIED.reset(token)

    def _fit_facts(self) -> tuple[dict[str, str], str]:
        """Return both R², and a note on them, for a summary."""
        rows = {"R-squared (in sample)": f"{self.rsquared:.3f}"}
        note = "The in-sample R-squared overstates accuracy. "
        if not self._is_quick() and self._data.horizon not in self._errors:
            return rows, note + "On this many rows rsquared_cv is slow, so ask for it."
        try:
            rows["R-squared (cross-val.)"] = f"{self.rsquared_cv:.3f}"
        except ValueError as error:
            return rows, f"{note}{error}"
        note += "The cross-validated one refits everything without each of ten blocks."
        return rows, note

    def predict(
        self,
        exog: ArrayLike | None = None,
        endog: ArrayLike | None = None,
        *,
        controls: ArrayLike | None = None,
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
            last row of `exog`, and starts ``lags - 1`` rows before the first.
        controls : array_like, optional
            For a model with controls, unless `exog` or the model's data have them.

        Returns
        -------
        Series or ndarray
            One value for each row, labelled with the date that it is about.
        """
        if exog is None:
            return self.fittedvalues.copy()
        return self._predict(exog, endog, controls)[0]

    def _predict(
        self, exog: Any, endog: Any, controls: Any
    ) -> tuple[pd.Series | Array, Any]:
        """Return predictions, and the state of their rows that `_prediction` takes."""
        exog = new_rows.read(self._data, exog, "exog")
        new = new_rows.predictors(self._data, exog)
        lags = new_rows.lags(self._data, new, exog, endog)
        lags = with_controls(lags, new_rows.controls(self._data, new, exog, controls))
        fit = self._fits[self._data.horizon]
        values = fit.predict(self._gram(), new.values, lags)[0]
        return self._data.series(values, self._data.later(new.index)), None

    def _prediction(
        self, values: Any, steps: Sequence[int], gram: Any, state: Any = None
    ) -> PredictionResults:
        """Add the distribution to forecasts from the origin, or from rows in a `state`."""
        return PredictionResults(
            values, [self._held_out(step, gram)[0] for step in with_progress(steps, "step")]
        )

    def _steps(self, steps: int | None) -> range:
        if self._data.horizon == 0:
            raise ValueError(
                "With horizon=0 the rows are already paired, so there is no future to "
                "forecast. Use predict with new rows, or a horizon of at least 1."
            )
        count = self._data.horizon if steps is None else steps
        return range(1, whole_number(count, "steps", 1) + 1)

    def _prepare(self, fits: Sequence[int], errors: Sequence[int], gram: Any) -> None:
        """Make the fits and held-out errors of several steps at once, if that pays."""

    def _step_fits(self, steps: range, gram: Any) -> list[Fit]:
        self._prepare(steps, (), gram)
        # The longest step goes first: if the data are too short, it fails at once.
        for step in with_progress(steps[::-1], "step"):
            if step not in self._fits:
                self._fits[step] = self._estimate(gram, self._data.pairs(step))
        if self._data.horizon > 1:
            self._check(1)
        return [self._fits[step] for step in steps]

    def _future(self, steps: range) -> pd.Index | None:
        timeline = self._data.timeline
        return None if timeline is None else timeline.future(len(steps), self._data.last)

    def forecast(self, steps: int | None = None) -> pd.Series | Array:
        """Forecast the periods after the last row, all from that row.

        Each step is a direct forecast from its own fit of the same specification,
        tuning included. With `aggregate`, step s covers periods 1 to s together.

        Parameters
        ----------
        steps : int, optional
            How many periods; by default the model's horizon.

        Returns
        -------
        Series or ndarray
            The forecasts, labelled with their dates.
        """
        return self._forecast(self._steps(steps), self._gram())

    def _forecast(self, steps: range, gram: Any) -> pd.Series | Array:
        row, lags = self._data.origin()
        values = [f.predict(gram, row, lags)[0, 0] for f in self._step_fits(steps, gram)]
        return self._data.series(np.array(values), self._future(steps))

    def get_forecast(self, steps: int | None = None) -> PredictionResults:
        """Return `forecast` with prediction intervals.

        Each step's interval comes from its errors on ten held-out blocks. The model is
        tuned and fitted afresh for each block, with a gap of h + lags on both sides.

        Parameters
        ----------
        steps : int, optional
            How many periods; by default the model's horizon.

        Returns
        -------
        PredictionResults
        """
        horizons, gram = self._steps(steps), self._gram()
        self._data.origin()  # fails before any long work
        self._prepare(horizons, horizons, gram)
        return self._prediction(self._forecast(horizons, gram), horizons, gram)

    def get_prediction(
        self,
        exog: ArrayLike,
        endog: ArrayLike | None = None,
        *,
        controls: ArrayLike | None = None,
    ) -> PredictionResults:
        """Return `predict` with prediction intervals, made as in `get_forecast`.

        Parameters
        ----------
        exog, endog, controls : array_like
            As in `predict`. The intervals suit rows that the model was not fitted on.

        Returns
        -------
        PredictionResults
        """
        values, state = (
            (self.predict(), None) if exog is None else self._predict(exog, endog, controls)
        )
        return self._prediction(values, [self._data.horizon], self._gram(), state)

    def append(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        refit: bool = False,
        *,
        proxies: ArrayLike | None = None,
        controls: ArrayLike | None = None,
    ) -> Self:
        """Return new results that end at later rows, as in statsmodels.

        Parameters
        ----------
        endog, exog : array_like
            The rows that directly follow the model's; ones that overlap or skip are
            refused. `endog` may also bring values that were late. A model made from a
            formula takes one frame with its columns.
        refit : bool, default False
            Scale, tune and estimate again on all rows. Otherwise each step keeps its own
            fit to the original sample, and so do `nobs`, `fittedvalues` and the errors.
        proxies, controls : array_like, optional
            The model's, unless they are columns of `exog`.

        Returns
        -------
        results
            Of the same class. These results do not change.
        """
        others = {"proxies": proxies, "controls": controls}
        data = appending.appended(self._data, endog, exog, others)
        if true_or_false(refit, "refit"):
            return self._refit(with_data(self.model, appending.relearnt(data)))
        new = object.__new__(type(self))
        for name, value in vars(self).items():
            if not isinstance(getattr(type(self), name, None), cached_property):
                vars(new)[name] = copy(value) if type(value) is dict else value
        vars(new).update(self._moved(data), model=with_data(self.model, data), _data=data)
        return new

    def _refit(self, model: Any) -> Self:
        return model.fit()

    def _moved(self, data: Any) -> dict[str, Any]:
        """Return any state that must change when the origin moves to the end of `data`."""
        return {}

    def plot_forecast(
        self,
        steps: int | None = None,
        *,
        history: int = 60,
        levels: Sequence[float] = (0.5, 0.75, 0.9),
        ax: plots.Axes | None = None,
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

        Returns
        -------
        matplotlib.figure.Figure
        """
        rows = np.arange(self._data.last + 1)
        past = pd.Series(self._data.y[rows], self._data.dates(rows))
        past = past.rename(str(self.model.endog_names))
        return fan_chart(self, past, steps, history, levels, self._data.aggregate, ax)

    def plot_diagnostics(
        self,
        lags: int = 12,
        fig: plots.Figure | None = None,
        figsize: tuple[float, float] = (9, 6),
    ) -> plots.Figure:
        """Plot the held-out errors: over time, their histogram, quantiles and correlogram.

        In-sample residuals would flatter the fit. These are the errors that the
        intervals come from; at horizon h they correlate up to lag h − 1 by construction.

        Parameters
        ----------
        lags : int, default 12
            The length of the correlogram.
        fig : matplotlib.figure.Figure, optional
            Where to draw four axes.
        figsize : (float, float), default (9, 6)
            The size of a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        errors = pd.Series(self._held_out(self._data.horizon)[0], self._target_dates)
        return plots.diagnostics(errors, whole_number(lags, "lags", 1), fig, figsize)
