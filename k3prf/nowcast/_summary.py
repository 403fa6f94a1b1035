"""The nowcast's summary."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from k3prf._base.grid_ends import GridEnd, grid_ends
from k3prf._input.calendars import describe_cycle
from k3prf._output import display
from k3prf._output.tables import facts, from_frame
from k3prf._runtime.checks import listing
from k3prf.nowcast._data import MixedData
from k3prf.nowcast._estimation import NowcastEstimation
from k3prf.nowcast._estimator import OneFilter, OneFilterFit
from k3prf.nowcast._periods import unit_of
from k3prf.nowcast._seasons import AdjustedData

_ROWS_SHOWN = 5
_INTERVALS = (
    "Intervals are for the target's first release, and follow the latest errors. Values "
    "that are revised later fall outside them more often."
)


def _availability(data: MixedData) -> pd.DataFrame:
    """Group the series by their last date, and count their values in the latest rows."""
    seen = ~np.isnan(data.x)
    n_rows = len(seen)
    end = min(int(data.ends(data.future(None))[-1]), n_rows + 2)
    shown = range(end + 1 - _ROWS_SHOWN, end + 1)
    last_rows = n_rows - 1 - np.argmax(seen[::-1], axis=0)
    # The series that ended before the rows shown are one group.
    last_rows = last_rows.clip(min(shown[0], n_rows) - 1)

    counts = {}
    for row in np.unique(last_rows)[::-1]:
        group = np.flatnonzero(last_rows == row)
        label = listing((data.names[k] for k in group), 2)
        counts[label] = [seen[t : t + 1, group].sum() for t in shown]
    return pd.DataFrame(counts, [str(data.dates[0] + t) for t in shown]).T


def _kind(period: pd.Period, current: pd.Period) -> str:
    if period == current:
        return "nowcast"
    return "backcast" if period < current else "forecast"


def _model_facts(estimation: NowcastEstimation) -> dict[str, Any]:
    fit = estimation.fit
    if not isinstance(fit, OneFilterFit):
        return {"Model": "combination"}
    kernel = repr(fit.kernels[fit.direct.choice[0]])
    three_decimals = re.sub(r"(\.\d{3})\d+", r"\1", kernel)
    return {"Model": three_decimals, "No. Factors": fit.direct.n_factors[0]}


def ends_of(estimation: NowcastEstimation) -> list[GridEnd]:
    """Return the settings that one filter chose at an end of their grids."""
    fit, estimator = estimation.fit, estimation.estimator
    if not isinstance(fit, OneFilterFit) or not isinstance(estimator, OneFilter):
        return []
    data = estimation.data
    n_proxies = len(data.proxies.names) if data.proxies else 0
    return grid_ends(fit.direct, fit.kernels, estimator.counts, len(data.names), n_proxies)


def _target_season(adjusted: AdjustedData) -> str:
    if adjusted.period is not None:
        cycle = describe_cycle(adjusted.period)
        return f"The target's season ({cycle}) is taken out, and added to the nowcasts."
    if adjusted.calendar is None:
        return "An annual target has no season."
    if adjusted.is_too_short:
        return "The sample is too short to tell whether the target has a season."
    return "No season was found in the target."


def _seasons(adjusted: AdjustedData) -> str:
    if adjusted.seasonal is None:
        return "Seasons were not looked for."
    sentences = [_target_season(adjusted)]
    if adjusted.seasonal == "auto" and adjusted.period is None:
        return f"{sentences[0]} The predictors are used as they are."
    gains = adjusted.gains
    count = np.count_nonzero(gains.predictors)
    sentences.append(
        f"Predictors adjusted for a season: {count} of {len(gains.predictors)}."
    )
    if adjusted.n_short_predictors:
        sentences.append(f"Too short to tell: {adjusted.n_short_predictors}.")
    if gains.proxies.any():
        sentences.append(f"Proxies adjusted: {np.count_nonzero(gains.proxies)}.")
    return " ".join(sentences)


def summarize(
    estimation: NowcastEstimation, nowcasts: pd.DataFrame, problem: str
) -> display.Summary:
    """Lay out the nowcasts; `problem` says why they have no intervals, if so."""
    data = estimation.data
    adjusted = estimation.adjusted
    first, last = data.periods[adjusted.known[[0, -1]]]
    left = {"Dep. Variable": data.name, "First target": first, "Last target": last}
    right = {"No. Observations": len(adjusted.known), "No. Predictors": len(data.names)}
    kinds = pd.Index([_kind(period, data.current) for period in nowcasts.index])
    unit = unit_of(data.dates)
    tables = [
        facts("Nowcast", left, right | _model_facts(estimation)),
        from_frame(nowcasts.set_index(kinds, append=True), "With 90% intervals"),
        from_frame(_availability(data), f"Series with a value, by their last {unit}"),
    ]
    weights = ", ".join(f"{w:.0f}" for w in data.weights / data.weights[0])
    method = (
        f"The target is taken to weigh its last {unit}s by {weights} (aggregation "
        f'"{data.aggregation}"). Missing {unit}s come from each series\' own AR(3).'
    )
    notes = [method, _seasons(adjusted), problem or _INTERVALS]
    return display.summarize(tables, notes + [end.advice for end in ends_of(estimation)])
