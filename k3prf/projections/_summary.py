"""The summary of local projections, and their warnings."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from k3prf._base.coefficients import Coefficients
from k3prf._output import display
from k3prf._output.tables import Table, facts, from_frame
from k3prf.projections._data import ProjectionData
from k3prf.projections._estimator import Responses

_ALMOST_NOTHING = 0.1  # of the shock's variance
_FEW_ROWS = 8


def doubts(data: ProjectionData, found: Responses) -> list[str]:
    """Say why what is left of the shock may not identify its effect."""
    messages = []
    if found.share_left < _ALMOST_NOTHING:
        messages.append(
            f"The predictors leave almost nothing of {data.shock_name}: "
            f"{found.share_left:.1%} of the variance that is left without them. Its effect "
            "is hardly identified. Lag or drop those that are made from it or react to it."
        )
    if found.n_informative < _FEW_ROWS:
        messages.append(
            f"What is left of {data.shock_name} lies mostly in about "
            f"{found.n_informative:.0f} of the rows, so the estimates rest on those, and "
            "the intervals are rough. If they are outliers, set them to NaN."
        )
    if found.shares_a_season:
        messages.append(
            f"{data.shock_name} and {data.name} both have a season, which passes for an "
            'effect. Add seasonal dummies as controls, such as "C(month)" in a formula.'
        )
    return messages


def _facts(data: ProjectionData, found: Responses) -> Table:
    left: dict[str, Any] = {"Dep. Variable": data.name, "Shock": data.shock_name}
    if data.timed and data.index is not None:
        first, last = data.index[data.rows[[0, -1]]].astype(str)
        left |= {"First shock": first, "Last shock": last}
    left["No. Predictors"] = len(data.names)
    right = {
        "Cumulative": "yes" if data.cumulative else "no",
        "Lags of both": data.lags,
        "No. Controls": len(data.linear) - 2 * data.lags,
        "Covariance": "cosine or HC3" if data.timed else "HC3",
        "  degrees of freedom": found.df,
    }
    if found.n_landmarks:
        left["Landmarks"] = f"{found.n_landmarks} (Nystrom)"
    return facts("Local projections", left, right)


def _choices(data: ProjectionData, found: Responses) -> Table:
    columns = {
        "rows": np.r_[len(data.rows), found.counts],
        "kernel": found.kernels,
        "factors": found.n_factors,
        "R-squared (held out)": found.rsquared,
    }
    table = pd.DataFrame(columns, ["shock", *(f"target, {term}" for term in data.terms)])
    return from_frame(table, "What forecasts each side", "z.3f")


def summarize(
    data: ProjectionData, found: Responses, coefficients: Coefficients, alpha: float
) -> display.Summary:
    when = "at t + h" if not data.cumulative else "summed from t to t + h"
    meaning = f"The effect is that of one unit of {data.shock_name}"
    meaning += f" at t on {data.name} {when}." if data.timed else f" on {data.name}."
    notes = [meaning + " It is causal only if nothing else that moves both is left out."]
    if not data.timed:
        notes.append("The rows have no dates, and are taken to be independent.")
    if data.timed and data.names:
        notes.append("The predictors at t are taken to be decided before the shock.")
    if any(kernel.endswith("PCs") for kernel in found.kernels):
        notes.append("A kernel on PCs sees the predictors' first principal components.")
    tables = [_facts(data, found), coefficients.table(alpha), _choices(data, found)]
    return display.summarize(tables, [*doubts(data, found), *notes, *data.notes])
