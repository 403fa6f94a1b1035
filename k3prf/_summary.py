"""The summaries of fitted models."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from k3prf._checks import listing
from k3prf._report import Report, facts, from_frame

if TYPE_CHECKING:
    from k3prf._forecaster import Forecaster
    from k3prf.results import K3PRFResults


def _sample_facts(results: Forecaster) -> dict[str, Any]:
    data, dates = results._data, results._target_dates
    rows = {"Dep. Variable": results.model.endog_names, "Horizon": data.horizon}
    if data.aggregate:
        rows["Aggregate"] = data.aggregate
    if dates is not None:
        first, last = dates[[0, -1]].to_flat_index().astype(str)
        rows |= {"First target": first, "Last target": last}
    return rows | {"No. Observations": results.nobs, "No. Predictors": len(data.names)}


def _data_notes(results: Forecaster) -> list[str]:
    """Say what was filled or left out."""
    data, notes = results._data, []
    keep = data.scaler.keep
    gaps = np.isnan(data.exog.values[:, keep]) & data.usable[:, None]
    if gaps.any():
        notes.append(
            f"{gaps.sum()} missing predictor values were filled with their column's "
            f"mean, {gaps[-1].sum()} of them in the last row."
        )
    if lost := len(data.y) - data.horizon - max(data.lags - 1, 0) - results.nobs:
        notes.append(f"Pairs left out for missing values: {lost}.")
    if not keep.all():
        names = listing(data.exog.names[k] for k in np.flatnonzero(~keep))
        notes.append(f"Predictors left out as constant or incomplete: {names}.")
    return notes


def filter_summary(results: K3PRFResults) -> Report:
    """Summarize the filter."""
    data, kernel, fit = results._data, results._kernel, results._fit
    parameters = kernel._parameters()
    right = {
        "Kernel": type(kernel).__name__ if parameters else repr(kernel).rstrip("()"),
        **{f"  {name}": f"{value:.4g}" for name, value in parameters.items()},
        "Tuning": "none" if fit.scores is None else results._cv,
        "Proxies": "automatic"
        if data.proxies is None
        else listing(data.proxies.names, 3),
        "No. Factors": results.n_factors,
        "Lags of target": data.lags,
        "R-squared (in sample)": f"{results.rsquared:.3f}",
    }
    coefficients = pd.DataFrame(
        {
            "coef": results._params,
            "coef, normalized factors": np.asarray(results.normalized().params),
        },
        ["const", *results._factor_names],
    )
    title = "Kernel Three-Pass Regression Filter"
    tables = [facts(title, _sample_facts(results), right), from_frame(coefficients)]
    if data.lags:
        names = ["const", "y(t)", *(f"y(t-{k})" for k in range(1, data.lags))]
        first = pd.DataFrame({"coef": np.asarray(results.lag_params)}, names)
        tables.append(from_frame(first, "Autoregression, removed before the filter"))
    notes = [
        "The factors are built to fit the target, so the in-sample R-squared "
        "overstates accuracy, and OLS inference on the coefficients is invalid."
    ]
    return Report(tables, notes + _data_notes(results))
