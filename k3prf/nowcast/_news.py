"""What drove a nowcast, and the walk to it from an earlier one."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from k3prf._base.naming import MODEL, OWN_PAST, SEASON
from k3prf._input.labels import require_one_period
from k3prf._runtime.types import Array, Rows
from k3prf.nowcast._data import MixedData
from k3prf.nowcast._estimation import NowcastEstimation


def _one_at_a_time(before: Array, after: Array, order: Rows) -> Array:
    """Return windows in which 0, 1, 2, ... of the series in `order` have changed."""
    windows = np.repeat(before[None], len(order) + 1, axis=0)
    for k, series in enumerate(order):
        windows[k + 1 :, :, series] = after[:, series]
    return windows


def _by_series(predict: Callable[[Array], Array], before: Array, after: Array) -> Array:
    """Split the change in a nowcast between two windows among the series.

    Series change one at a time, in both orders. The parts sum to the whole.
    """
    moved = np.flatnonzero((before != after).any(axis=0))
    parts = np.zeros(before.shape[1])
    for order in (moved, moved[::-1]):
        parts[order] += np.diff(predict(_one_at_a_time(before, after, order))) / 2
    return parts


def contributions(estimation: NowcastEstimation, periods: pd.PeriodIndex) -> pd.DataFrame:
    """Split each nowcast into the predictors' distances from their means, and the rest."""
    data, adjusted = estimation.data, estimation.adjusted
    windows = [estimation.window(adjusted.x, end) for end in data.ends(periods).tolist()]
    at_the_means = np.zeros_like(windows[0])
    parts = [_by_series(estimation.predict, at_the_means, window) for window in windows]
    others = {
        OWN_PAST: estimation.predict(at_the_means[None]).item(),
        SEASON: adjusted.future_season(periods),
    }
    by_period = [pd.DataFrame(parts, periods, data.names), pd.DataFrame(others, periods)]
    return pd.concat(by_period, axis=1).T


def _require_earlier(old: MixedData, new: MixedData) -> None:
    if old.periods.freq != new.periods.freq or old.dates.freq != new.dates.freq:
        raise ValueError("The two fits have different frequencies. Use the same series.")
    if old.dates[-1] > new.dates[-1] or old.periods[-1] > new.periods[-1]:
        raise ValueError("The earlier fit has later data. Swap them: later.news(earlier).")


def _period_to_explain(old: MixedData, new: MixedData, date: Any) -> pd.Period:
    unpublished = new.future(None)
    if date is None:
        in_both = unpublished.intersection(old.future(None))
        return in_both[-1] if len(in_both) else unpublished[-1]
    period = pd.Period(date, new.periods.freq)
    require_one_period(date, period.end_time - period.start_time)
    if period < unpublished[0]:
        raise ValueError(
            f"{period} is published already. Choose {unpublished[0]} or later."
        )
    return period


def news(earlier: NowcastEstimation, later: NowcastEstimation, date: Any) -> pd.DataFrame:
    old, new = earlier.data, later.data
    _require_earlier(old, new)
    period = pd.PeriodIndex([_period_to_explain(old, new, date)])

    # Three states of the earlier fit's series: as they were, revised, and with new values.
    dates = pd.period_range(old.dates[0], new.dates[-1])
    first = pd.DataFrame(old.x, old.dates, old.names).reindex(dates)
    last = pd.DataFrame(new.x, new.dates, new.names).reindex_like(first)
    last = last.where(last.notna(), first)  # a withdrawn value counts as re-estimation
    revised = last.where(first.notna())

    end = int(old.ends(period)[0])
    adjust = earlier.adjusted.predictors
    first_rows = earlier.window(adjust(first.to_numpy()), end)
    revised_rows = earlier.window(adjust(revised.to_numpy()), end)
    last_rows = earlier.window(adjust(last.to_numpy()), end)
    of_the_data = {
        "news": _by_series(earlier.predict, revised_rows, last_rows),
        "revisions": _by_series(earlier.predict, first_rows, revised_rows),
    }
    # So a change in the target's season counts as re-estimation.
    updated = earlier.predict(last_rows[None]) + earlier.adjusted.future_season(period)
    of_the_fit = {"re-estimation": later.forecast(period) - updated}
    parts = [pd.DataFrame(of_the_data, old.names), pd.DataFrame(of_the_fit, [MODEL])]
    return pd.concat(parts).fillna(0.0).rename_axis(columns=str(period[0]))
