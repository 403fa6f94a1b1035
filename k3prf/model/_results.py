"""The filter's results as users see them: the summary and the plots."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from k3prf._base.grid_ends import GridEnd, grid_ends
from k3prf._output import display, plots
from k3prf._output.tables import Table, facts, from_frame
from k3prf._runtime.checks import listing
from k3prf.model._inference import MEMORIZED, Inference

_SCALING = (
    "The first column is the change in the forecast for one standard deviation of each "
    "factor, after normalized(). The second is params, in the units of the proxies."
)
_AUTOMATIC = (
    " The first proxy is the target, so there F1 is just the filter's in-sample "
    "R-squared. With more factors F1 is 1, and the others are 0 but for the last."
)
_NO_OLS = (
    "The factors are built from the target, so OLS inference on the coefficients would "
    "be invalid: use bootstrap(), and test_predictability(), whose null is that the "
    "predictors carry no signal."
)


class K3PRFResults(Inference):
    """The results of `K3PRF.fit`.

    Forecasts, coefficients and factors are pandas objects if the model was given any, and
    arrays otherwise. Forecasts, fitted values and residuals carry the date of the target,
    while factors and proxies carry the date of the predictors. `K3PRF` explains the three
    passes.

    Attributes
    ----------
    model : K3PRF
        The model that was fitted.
    """

    def summary(self) -> display.Summary:
        """Describe the sample, the kernel, the coefficients and the accuracy.

        Pass 3 has no standard errors here: its regressors are built from the target,
        so those of OLS would be wrong. `rsquared_cv` and `test_predictability` stand in
        their place. Beyond 3,000 pairs, or fewer with `relevance` or a long grid of
        factors, they are slow, and are shown only if you have computed them before.
        `test_linearity` is always shown only after you have run it.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        data = self._data
        fit_facts, fit_note = self._fit_facts()
        title = "Kernel Three-Pass Regression Filter"
        tables = [
            facts(title, self._sample_facts(), self._model_facts() | fit_facts),
            self._coefficient_table(),
        ]
        if data.settings.lags:
            tables.append(self._lag_table())
        if self._chosen.relevance is not None:
            tables.append(self._relevance_table())

        notes = [fit_note, *(end.advice for end in self._grid_ends())]
        if self._memorizes(may_refit=self._held_out_is_at_hand()):
            notes.append(MEMORIZED)
        notes += [self._scaling_note(), _NO_OLS, *data.notes(self._pairs)]
        return display.summarize(tables, notes)

    def _sample_facts(self) -> dict[str, Any]:
        rows = self._data.facts(self._pairs)
        if self._is_quick() or self._test is not None:
            rows["Predictability p-value"] = f"{self.test_predictability().pvalue:.3f}"
        if self._linearity is not None:
            rows["Linearity p-value"] = f"{self._linearity.pvalue:.3f}"
        if self._grid.landmarks is not None:
            rows["Landmarks"] = f"{len(self._grid.landmarks)} (Nystrom)"
        elif self._estimator.n_landmarks is not None:
            rows["Landmarks"] = "none needed"
        return rows

    def _model_facts(self) -> dict[str, Any]:
        kernel, proxies = self._chosen.kernel, self._data.proxies
        parameters = kernel.parameters()
        name = type(kernel).__name__ if parameters else repr(kernel).rstrip("()")
        rows: dict[str, Any] = {"Kernel": name}
        for parameter, value in parameters.items():
            rows[f"  {parameter}"] = f"{value:.4g}"
        rows["Tuning"] = self._tuning()
        if (weights := self._chosen.relevance) is not None:
            rows["Weights above 0.1"] = f"{np.sum(weights > 0.1)} of {len(weights)}"
        rows["Proxies"] = listing(proxies.names, 3) if proxies else "automatic"
        rows["No. Factors"] = self.n_factors
        rows["Lags of target"] = self._data.settings.lags
        return rows

    def _tuning(self) -> str:
        cv = self._estimator.cv
        if self._fit.scores is None:
            return "none"
        return f"{cv} blocks" if isinstance(cv, int) else cv

    def _grid_ends(self) -> list[GridEnd]:
        """Return the settings that were chosen at an end of their grids."""
        counts, n_predictors = self._estimator.counts, len(self._data.names)
        return grid_ends(self._fit, self._grid.kernels, counts, n_predictors)

    def _relevance_table(self) -> Table:
        weights = pd.Series(self._chosen.relevance, self._data.names).nlargest(5)
        return from_frame(weights.to_frame("weight"), "Most relevant predictors")

    def _coefficient_table(self) -> Table:
        params = np.array(self.params)
        if not self._data.proxies and not self._data.controls:
            params[2 : self.n_factors] = 0  # as they are, but for rounding
        columns = {
            "coef, per s.d. of factor": np.asarray(self.normalized().params),
            "coef, paper's scaling": params,
        }
        names = ["const", *self._factor_names, *self._controls.index]
        return from_frame(pd.DataFrame(columns, names))

    def _lag_table(self) -> Table:
        earlier = [f"y(t-{k})" for k in range(1, self._data.settings.lags)]
        names = ["const", "y(t)", *earlier]
        table = pd.DataFrame({"coef": np.asarray(self.lag_params)}, names)
        return from_frame(table, "First-stage autoregression")

    def _scaling_note(self) -> str:
        if self._data.controls:
            return _SCALING + " Controls are in their own units."
        return _SCALING if self._data.proxies else _SCALING + _AUTOMATIC

    def plot_factors(self, ax: plots.Axes | None = None) -> plots.Figure:
        """Plot the factors over time, normalized so that they share a scale.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        factors = pd.DataFrame(self.normalized().factors)
        return plots.factors(factors.set_axis(self._factor_names, axis=1), ax)

    def plot_cv(self, ax: plots.Axes | None = None) -> plots.Figure:
        """Plot the score of each candidate in `cv_results`, if anything was tuned.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if self.cv_results is None:
            raise ValueError(
                "Nothing was tuned, so there are no scores to plot. Give the kernel a "
                'grid, or use n_factors="cv".'
            )
        return plots.tuning(self.cv_results, ax)
