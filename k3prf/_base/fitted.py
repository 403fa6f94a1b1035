"""A fitted model on its own sample: the fit, its errors, and what a file stores."""

from __future__ import annotations

from abc import abstractmethod
from contextvars import ContextVar
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from k3prf._base.diagnostics import (
    ABSENT,
    is_persistent,
    is_seasonal,
    naive_warning,
    season_warning,
)
from k3prf._base.model import Model
from k3prf._base.storage import Content, Saveable, is_ours
from k3prf._core.estimation import Estimation
from k3prf._core.estimator import Workspace
from k3prf._core.pairs import Pairs
from k3prf._core.sample import Origins
from k3prf._output import archive, display, plots
from k3prf._runtime.checks import remembering_warnings, warn, whole_number
from k3prf._runtime.types import Array

_QUICK_ROWS = 3000
_SHOWN_WORK = 1500**2 * 600
_HURRIED = ContextVar("hurried", default=False)


class Fitted(display.Summarized, Saveable):
    """An `Estimation`, with the labels of the model's data."""

    def __init__(self, model: Model, estimation: Estimation, warned: bool = False) -> None:
        self.model = model
        self._data = model._data  # noqa: SLF001
        self._estimation = estimation
        self._pairs = estimation.pairs(model.horizon)
        self._warned = warned
        if model.horizon not in estimation.fits:
            estimation.prepare(self._workspace(), fits=[model.horizon])
        self._warn_of_a_poor_fit(model.horizon)

    @abstractmethod
    def _stored(self) -> Content:
        """Return the plain values that the model's ``_restore`` needs, beside its data."""

    def _content(self) -> Content:
        return self.model._content() | self._stored() | {"fitted": True}  # noqa: SLF001

    def _require_plain(self) -> None:
        for method in (self._stored, self.model._options):  # noqa: SLF001
            if not is_ours(method):
                archive.require_plain(method(), method.__qualname__)

    def _own_code(self) -> Content:
        return self.model._own_code()  # noqa: SLF001

    def __repr__(self) -> str:
        return f"<Results of {repr(self.model)[1:-1]}, {self.nobs} pairs>"

    def __getattr__(self, name: str) -> NoReturn:
        why = ABSENT.get(name, "")
        raise AttributeError(
            f"{type(self).__name__} has no attribute {name!r}. {why}".strip()
        )

    @property
    def _fit(self) -> Any:
        """The fit at the model's own horizon."""
        return self._estimation.fits[self._data.horizon]

    def _workspace(self) -> Workspace:
        return Workspace(self._estimation.basis, self._data.fitted.predictors())

    def _in_sample(self, workspace: Workspace, horizon: int) -> Origins:
        pairs = self._estimation.pairs(horizon)
        return workspace.origins(self._estimation.targets, pairs.rows, pairs.linear)

    def _residuals_at(self, horizon: int) -> Array:
        workspace = self._workspace()
        origins = self._in_sample(workspace, horizon)
        fitted = self._estimation.forecast(workspace, horizon, origins)
        return self._estimation.pairs(horizon).y[0] - fitted[0]

    @cached_property
    def _residuals(self) -> Array:
        return self._residuals_at(self._data.horizon)

    def _typical_error(self, pairs: Pairs) -> float:
        """Estimate the mean absolute error of a horizon's forecasts, without a new fit."""
        return float(np.abs(self._residuals_at(pairs.horizon)).mean())

    def _warn_of_a_poor_fit(self, horizon: int) -> None:
        """Warn, once, of a season that is missed, or if no change is clearly better."""
        if self._warned or not horizon:
            return
        data, pairs = self._data.fitted, self._estimation.pairs(horizon)
        message = None
        if is_seasonal(data):
            message = season_warning(data, pairs, self._residuals_at(horizon))
        if message is None and is_persistent(data.y):
            message = naive_warning(data, pairs, self._typical_error(pairs))
        if message is not None:
            self._warned = True
            self._warn(message)

    @remembering_warnings
    def _warn(self, message: str) -> None:
        warn(message)

    @property
    def nobs(self) -> int:
        """The number of observations that the model was fitted on.

        An observation, or pair, is a row of predictors with the target `horizon` periods
        later.
        """
        return len(self._pairs.rows)

    @cached_property
    def _target_dates(self) -> pd.Index | None:
        return self._data.dates(self._pairs.rows + self._data.horizon)

    @cached_property
    def fittedvalues(self) -> pd.Series | Array:
        """The in-sample fit at the model's horizon.

        Each value is in the target's own units, and carries the date of the target, not
        that of the predictors.
        """
        fitted = self._pairs.y[0] - self._residuals
        return self._data.series(fitted, self._target_dates)

    @cached_property
    def resid(self) -> pd.Series | Array:
        """The in-sample errors: the target minus `fittedvalues`."""
        return self._data.series(self._residuals.copy(), self._target_dates)

    @cached_property
    def rsquared(self) -> float:
        """The in-sample R², against the mean of the target as it was given.

        It is high even for noise, because the factors are built from the target, and it
        is near 1 for a target that trends. Judge accuracy by `rsquared_cv`.
        """
        return float(1 - np.mean(self._residuals**2) / self._pairs.y[0].var())

    def _held_out(self) -> Array:
        """Return ``(2, pairs)``: held-out errors of the model, then of the mean."""
        horizon = self._data.horizon
        if horizon not in self._estimation.errors:
            self._estimation.prepare(self._workspace(), errors=[horizon])
        return self._estimation.errors[horizon][:, 0]

    @property
    def rsquared_cv(self) -> float:
        """The cross-validated R², against the mean of the training targets.

        The sample is cut into ten blocks of consecutive dates. Each block is predicted by
        a fit that leaves it out, with any tuning done again. Those fits also learn from
        later dates, so this is not a real-time score: `backtest` gives one.
        """
        ours, of_the_mean = self._held_out()
        return float(1 - (ours @ ours) / (of_the_mean @ of_the_mean))

    def _is_quick(self) -> bool:
        """Whether a summary may make the fits that it lacks."""
        return self.nobs**2 * self._effort() <= _QUICK_ROWS**2 and not _HURRIED.get()

    def _effort(self) -> float:
        """Return about how many usual fits one of this model costs."""
        return 1

    def _held_out_is_at_hand(self) -> bool:
        return self._is_quick() or self._data.horizon in self._estimation.errors

    def _repr_html_(self) -> str:
        # Merely showing results should not keep a notebook waiting.
        work = self.nobs**2 * (len(self._data.names) + 400) * self._effort()
        token = _HURRIED.set(work > _SHOWN_WORK)
        try:
            return super()._repr_html_()
        finally:
            _HURRIED.reset(token)

    def _fit_facts(self) -> tuple[dict[str, str], str]:
        """Return both R², and a note on them, for a summary."""
        rows = {"R-squared (in sample)": f"{self.rsquared:.3f}"}
        note = "The in-sample R-squared overstates accuracy. "
        if not self._held_out_is_at_hand():
            return rows, note + "On this many rows rsquared_cv is slow, so ask for it."
        try:
            rows["R-squared (cross-val.)"] = f"{self.rsquared_cv:.3f}"
        except ValueError as error:
            return rows, f"{note}{error}"
        note += "The cross-validated one refits everything without each of ten blocks."
        return rows, note

    def plot_diagnostics(
        self,
        lags: int = 12,
        fig: plots.Figure | None = None,
        figsize: tuple[float, float] = (9, 6),
    ) -> plots.Figure:
        """Plot the held-out errors: time series, histogram, Q-Q plot and correlogram.

        These are the errors behind `rsquared_cv` and the prediction intervals, since
        in-sample residuals would flatter the fit. At horizon h, neighbouring errors share
        shocks, so expect autocorrelation up to lag h − 1.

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
        errors = pd.Series(self._held_out()[0], self._target_dates)
        return plots.diagnostics(errors, whole_number(lags, "lags", 1), fig, figsize)
