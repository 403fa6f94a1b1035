"""The filter's results as users see them: the summary and the plots."""

from __future__ import annotations

import numpy as np
import pandas as pd

from k3prf._output import display, plots
from k3prf._output.tables import facts, from_frame
from k3prf._runtime.checks import listing
from k3prf.results._inference import MEMORIZED, Inference

_SCALING = (
    "The first column is the change in the forecast for one standard deviation of each "
    "factor, after normalized(). The second is params, in the units of the proxies."
)
_AUTOMATIC = (
    " The first proxy is the target, so there F1 is just the filter's in-sample "
    "R-squared, or 1 with more factors."
)
_NO_OLS = (
    "The factors are built from the target, so OLS inference on the coefficients would "
    "be invalid: use bootstrap(), and test_predictability(), whose null is that the "
    "predictors carry no signal."
)


class K3PRFResults(Inference):
    """The results of `K3PRF.fit`.

    Members are pandas objects if the model was given any, and arrays otherwise. What
    concerns the target is labelled with the date that it is about; factors and proxies
    carry the date of the predictors.

    Attributes
    ----------
    model : K3PRF
        The model that was fitted.
    """

    def summary(self) -> display.Summary:
        """Describe the fit.

        Pass 3 has no standard errors here: its regressors are built from the target,
        so those of OLS would be wrong. `rsquared_cv` and `test_predictability` stand in
        their place; beyond 3,000 pairs they are shown only once you have asked for them.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        data, kernel, parameters = self._data, self._kernel, self._kernel.parameters()
        left, (fit, note) = data.facts(self._pairs), self._fit_facts()
        if self._is_quick() or "_test" in vars(self):
            left["Predictability p-value"] = f"{self._test.pvalue:.3f}"
        right = {
            "Kernel": type(kernel).__name__ if parameters else repr(kernel).rstrip("()"),
            **{f"  {name}": f"{value:.4g}" for name, value in parameters.items()},
            "Tuning": "none" if self._fit.scores is None else self._search.cv,
            "Proxies": listing(data.proxies.names, 3) if data.proxies else "automatic",
            "No. Factors": self.n_factors,
            "Lags of target": data.lags,
        }
        if self._search.landmarks:
            points = self._search.points
            left["Landmarks"] = (
                "none needed" if points is None else f"{len(points)} (Nystrom)"
            )
        unit = np.asarray(self.normalized().params)
        columns = {
            "coef, per s.d. of factor": unit,
            "coef, paper's scaling": np.asarray(self.params),
        }
        tables = [
            facts("Kernel Three-Pass Regression Filter", left, right | fit),
            from_frame(
                pd.DataFrame(columns, ["const", *self._factor_names, *self._controls.index])
            ),
        ]
        if data.lags:
            names = ["const", "y(t)", *(f"y(t-{k})" for k in range(1, data.lags))]
            first = pd.DataFrame({"coef": np.asarray(self.lag_params)}, names)
            tables.append(from_frame(first, "First-stage autoregression"))
        scaling = _SCALING + _AUTOMATIC * (not data.proxies and not data.controls)
        scaling += " Controls are in their own units." * bool(data.controls)
        memorized = MEMORIZED * self._memorizes(self._is_quick())
        notes = [note, memorized, scaling, _NO_OLS, *data.notes(self._pairs)]
        return display.summarize(tables, notes)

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
        """Plot the score of each tuning candidate.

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
