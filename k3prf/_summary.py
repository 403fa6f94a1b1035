"""The summaries of fitted models."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from k3prf._checks import listing
from k3prf._report import Report, facts, from_frame
from k3prf.kernels import _Radial

if TYPE_CHECKING:
    from k3prf._forecaster import Forecaster
    from k3prf.ensemble import EnsembleResults
    from k3prf.results import K3PRFResults

_QUICK_ROWS = 3000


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
        names = listing(data.predictors(~keep))
        notes.append(f"Predictors left out as constant or incomplete: {names}.")
    return notes


def _fit_facts(results: Forecaster) -> tuple[dict[str, str], list[str]]:
    """Return both R², and a note on them."""
    rows = {"R-squared (in sample)": f"{results.rsquared:.3f}"}
    note = "The in-sample R-squared overstates accuracy. "
    if results.nobs > _QUICK_ROWS and results.model.horizon not in results._errors:
        return rows, [note + "On this many rows rsquared_cv is slow, so ask for it."]
    try:
        rows["R-squared (cross-val.)"] = f"{results.rsquared_cv:.3f}"
    except ValueError as error:
        return rows, [f"{note}{error}"]
    return rows, [
        note + "The cross-validated one refits everything without each of ten blocks."
    ]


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
    }
    fit_facts, notes = _fit_facts(results)
    right |= fit_facts
    left = _sample_facts(results)
    if results.nobs <= _QUICK_ROWS or "_test" in vars(results):
        left["Predictability p-value"] = f"{results.test_predictability().pvalue:.3f}"
    coefficients = pd.DataFrame(
        {
            "coef": results._params,
            "coef, normalized factors": np.asarray(results.normalized().params),
        },
        ["const", *results._factor_names],
    )
    title = "Kernel Three-Pass Regression Filter"
    tables = [facts(title, left, right), from_frame(coefficients)]
    if data.lags:
        names = ["const", "y(t)", *(f"y(t-{k})" for k in range(1, data.lags))]
        first = pd.DataFrame({"coef": np.asarray(results.lag_params)}, names)
        tables.append(from_frame(first, "First-stage autoregression"))
    if results.rsquared > 0.999 and isinstance(kernel, _Radial):
        notes.append(
            "A fit this close usually means that sigma is small enough to memorise the "
            "rows. The filter then adds almost nothing to forecasts from new ones."
        )
    notes.append(
        "The factors are built from the target, so OLS inference on the coefficients "
        "would be invalid: use bootstrap(), and test_predictability(), whose null is "
        "that the predictors carry no signal."
    )
    return Report(tables, notes + _data_notes(results))


def ensemble_summary(results: EnsembleResults) -> Report:
    """Summarize the ensemble."""
    right, notes = _fit_facts(results)
    members = results.weights.to_frame()
    try:
        label = f"forecast, {results.model.horizon} ahead"
        members[label] = results.member_forecasts().iloc[-1]
        members.loc["ensemble"] = [1, members.prod(axis=1).sum()]
    except ValueError as error:
        notes.append(str(error))
    notes.append(
        "ar is an iterated AR(4); filter is a mean of Gaussian filters; ar+filter is a "
        "direct AR(4) plus filters of its residual. The weights are fixed."
    )
    tables = [facts("Ensemble", _sample_facts(results), right), from_frame(members)]
    return Report(tables, notes + _data_notes(results))
