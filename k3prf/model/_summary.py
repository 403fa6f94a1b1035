"""The filter's summary."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from k3prf._output import display
from k3prf._output.tables import Table, facts, from_frame
from k3prf._runtime.checks import listing
from k3prf.model._factors import Factors
from k3prf.model._fitted import MEMORIZED, FittedFilter
from k3prf.model._linearity import LinearityTest
from k3prf.model._predictability import PredictabilityTest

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


def _sample_facts(
    fit: FittedFilter, signal: PredictabilityTest | None, curve: LinearityTest | None
) -> dict[str, Any]:
    rows = fit.data.facts(fit.pairs)
    if signal is not None:
        rows["Predictability p-value"] = f"{signal.pvalue:.3f}"
    if curve is not None:
        rows["Linearity p-value"] = f"{curve.pvalue:.3f}"
    if fit.chosen.grid.landmarks is not None:
        rows["Landmarks"] = f"{len(fit.chosen.grid.landmarks)} (Nystrom)"
    elif fit.estimator.n_landmarks is not None:
        rows["Landmarks"] = "none needed"
    return rows


def _tuning(fit: FittedFilter) -> str:
    cv = fit.estimator.cv
    if fit.direct.scores is None:
        return "none"
    return f"{cv} blocks" if isinstance(cv, int) else cv


def _model_facts(fit: FittedFilter) -> dict[str, Any]:
    kernel, proxies = fit.chosen.kernel, fit.data.proxies
    parameters = kernel.parameters()
    name = type(kernel).__name__ if parameters else repr(kernel).rstrip("()")
    rows: dict[str, Any] = {"Kernel": name}
    for parameter, value in parameters.items():
        rows[f"  {parameter}"] = f"{value:.4g}"
    rows["Tuning"] = _tuning(fit)
    if (weights := fit.chosen.relevance) is not None:
        rows["Weights above 0.1"] = f"{np.sum(weights > 0.1)} of {len(weights)}"
    rows["Proxies"] = listing(proxies.names, 3) if proxies else "automatic"
    rows["No. Factors"] = fit.n_factors
    rows["Lags of target"] = fit.data.settings.lags
    return rows


def _coefficient_table(fit: FittedFilter, factors: Factors) -> Table:
    params = np.r_[factors.params, fit.controls]
    if not fit.data.proxies and not fit.data.controls:
        params[2 : fit.n_factors] = 0  # as they are, but for rounding
    columns = {
        "coef, per s.d. of factor": np.asarray(factors.normalized().params),
        "coef, paper's scaling": params,
    }
    return from_frame(pd.DataFrame(columns, ["const", *factors.names, *fit.controls.index]))


def _lag_table(fit: FittedFilter) -> Table:
    earlier = [f"y(t-{k})" for k in range(1, fit.data.settings.lags)]
    values = np.r_[fit.direct.lag_intercept, fit.direct.lag_slopes[0]]
    table = pd.DataFrame({"coef": values}, ["const", "y(t)", *earlier])
    return from_frame(table, "First-stage autoregression")


def _relevance_table(fit: FittedFilter) -> Table:
    weights = pd.Series(fit.chosen.relevance, fit.data.names).nlargest(5)
    return from_frame(weights.to_frame("weight"), "Most relevant predictors")


def _scaling_note(fit: FittedFilter) -> str:
    if fit.data.controls:
        return _SCALING + " Controls are in their own units."
    return _SCALING if fit.data.proxies else _SCALING + _AUTOMATIC


def summarize(
    fit: FittedFilter,
    factors: Factors,
    accuracy: tuple[dict[str, str], str],
    signal: PredictabilityTest | None,
    curve: LinearityTest | None,
    memorizes: bool,
) -> display.Summary:
    accuracy_facts, accuracy_note = accuracy
    left, right = _sample_facts(fit, signal, curve), _model_facts(fit) | accuracy_facts
    tables = [
        facts("Kernel Three-Pass Regression Filter", left, right),
        _coefficient_table(fit, factors),
    ]
    if fit.data.settings.lags:
        tables.append(_lag_table(fit))
    if fit.chosen.relevance is not None:
        tables.append(_relevance_table(fit))

    notes = [accuracy_note, *(end.advice for end in fit.grid_ends())]
    if memorizes:
        notes.append(MEMORIZED)
    notes += [_scaling_note(fit), _NO_OLS, *fit.data.notes(fit.pairs)]
    return display.summarize(tables, notes)
