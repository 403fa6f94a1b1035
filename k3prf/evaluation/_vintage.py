"""What each method makes of one vintage of the data, or why it cannot."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from k3prf._core import autoregression
from k3prf._core.pairs import make_pairs
from k3prf._input.blocks import Block, select_columns
from k3prf._input.labels import as_times, is_dated
from k3prf._runtime.checks import collected_warnings
from k3prf._runtime.parallel import describe
from k3prf._runtime.types import Array
from k3prf.nowcast import Nowcast, NowcastResults
from k3prf.nowcast._data import MixedData
from k3prf.nowcast._periods import by_period, by_periods, months_of


class Frequencies(NamedTuple):
    periods: str  # the target's frequency
    rows: str  # the predictors'
    ratio: int  # rows in a period


@dataclass
class VintageOutcome:
    """The nowcasts from a vintage. If it is unusable, as much as could be read of it."""

    problem: str = ""  # why no method can use it
    month: pd.Period | None = None  # the one after its last row
    frequencies: Frequencies | None = None
    published: pd.Series | None = None  # the target
    name: Hashable = None
    size: float = np.nan
    # By a method's place. Values are the nowcast, and then its quantiles.
    values: dict[int, list[float]] = field(default_factory=dict)
    failures: dict[int, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def as_frame(block: Block) -> pd.DataFrame:
    return pd.DataFrame(block.values, block.index, block.names)


def _iterated_ar2(y: Array, steps: int) -> float:
    if np.isnan(y[-2:]).any():
        raise ValueError("An AR(2) needs the target's last two values, and one is missing.")
    pairs = make_pairs(y[None], np.ones(len(y), bool), horizon=1, lags=2)
    one_step = autoregression.fit_one_step(pairs)
    rule = autoregression.iterate(one_step, autoregression.step_weights(steps, None))
    return float(rule.intercept[0] + rule.slopes[0] @ [y[-1], y[-2]])


def _fit(endog: Any, exog: Any, method: Mapping[str, Any]) -> NowcastResults:
    options = dict(method)
    names = options.get("proxies")
    if isinstance(names, str):
        names = [names]
    if names is not None:
        options["proxies"] = select_columns(as_frame(exog), list(names))
    return Nowcast(endog, exog, **options).fit()


def _month_after(exog: Any) -> pd.Period | None:
    """Date the predictors of an unusable vintage: by their values, or else their index."""
    with suppress(ValueError):
        return months_of(by_period(exog, "exog").index).max() + 1
    if isinstance(exog, pd.DataFrame | pd.Series) and len(exog):
        with suppress(ValueError):
            dates = as_times(exog.index)
            if is_dated(dates):
                return months_of(dates).max() + 1
    return None


def _unusable(endog: Any, exog: Any, error: ValueError) -> VintageOutcome:
    outcome = VintageOutcome(describe(error), _month_after(exog))
    with suppress(ValueError):  # the target may be sound, and hold a first release
        outcome.published = as_frame(by_period(endog, "endog")).iloc[:, 0].dropna()
    return outcome


def _nowcasts(
    endog: Any, exog: Any, methods: Sequence[Mapping[str, Any]], levels: Sequence[float]
) -> VintageOutcome:
    try:
        target, table = by_periods(endog, exog)
        data = MixedData(target, table, None, methods[0].get("aggregation", "growth"))
    except ValueError as error:
        return _unusable(endog, exog, error)
    outcome = VintageOutcome(
        month=months_of(data.dates)[-1] + 1,
        frequencies=Frequencies(data.periods.freqstr, data.dates.freqstr, data.ratio),
        published=pd.Series(data.y, data.periods).dropna(),
        name=data.name,
        size=len(data.known),
    )
    ar = len(methods)  # its place is after the others
    steps = (data.current - data.periods[-1]).n
    if steps < 1:
        too_late = describe(ValueError("The vintage has the period's target already."))
        outcome.failures = dict.fromkeys(range(ar + 1), too_late)
        return outcome

    for m, method in enumerate(methods):
        try:
            results = _fit(target, table, method)
            outcome.values[m] = [results.forecast(steps).iloc[-1]]
            if levels:
                quantiles = np.asarray(results.get_forecast(steps).quantile(levels))
                outcome.values[m].extend(quantiles[-1])
        except ValueError as error:
            outcome.failures[m] = describe(error)
    try:
        outcome.values[ar] = [_iterated_ar2(data.y, steps)]
    except ValueError as error:
        outcome.failures[ar] = describe(error)
    return outcome


def nowcast_vintage(
    vintage: Any, methods: Sequence[Mapping[str, Any]], levels: Sequence[float]
) -> VintageOutcome:
    """Nowcast the vintage's current period. Warnings are kept, to be given only once."""
    if not isinstance(vintage, tuple | list) or len(vintage) != 2:
        raise TypeError("Each vintage must be a pair: the target, and the predictors.")
    endog, exog = vintage
    with collected_warnings() as messages:
        outcome = _nowcasts(endog, exog, methods, levels)
    outcome.warnings = messages
    return outcome
