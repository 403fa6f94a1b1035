"""Nowcasts from a sequence of vintages, recorded as a backtest."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from k3prf._core import autoregression
from k3prf._core.pairs import make_pairs
from k3prf._input.blocks import Block, select_columns
from k3prf._input.spans import within
from k3prf._runtime.checks import listing, one_of, optional_count, warn
from k3prf._runtime.parallel import describe, run_tasks
from k3prf._runtime.types import Array
from k3prf.evaluation._backtest import quantile_levels
from k3prf.evaluation._record import Design, Record
from k3prf.evaluation._results import BacktestResults
from k3prf.evaluation._run import warn_of_failures
from k3prf.nowcast import Nowcast
from k3prf.nowcast._data import MixedData
from k3prf.nowcast._periods import by_period, by_periods, last_rows, months_in


def _frame(block: Block) -> pd.DataFrame:
    return pd.DataFrame(block.values, block.index, block.names)


def pseudo_vintages(
    endog: ArrayLike, exog: ArrayLike, start: Any, *, delay: int | None = None
) -> Iterator[tuple[pd.Series, pd.DataFrame]]:
    """Cut one panel back to what each earlier date would have had of it.

    Each predictor is always as late as it is in the last row. The values are the revised
    ones, so this flatters a nowcast somewhat; real vintages do not.

    Parameters
    ----------
    endog, exog
        As in `k3prf.Nowcast`.
    start : date
        The first vintage. One dated m has rows up to m − 1.
    delay : int, optional
        The rows of `exog` that follow a period by the time its target is published. By
        default as many as follow the last one now, and at least 1.

    Yields
    ------
    endog, exog
        One pair for each row, oldest first.
    """
    optional_count(delay, "delay", 0)
    target, x = map(_frame, by_periods(endog, exog))
    y = target.iloc[:, 0]
    ends = last_rows(y.index, x.index)
    if delay is None:
        delay = max(1, len(x) - 1 - ends[-1])
    published_at = ends + delay
    lateness = np.argmax(x.notna().to_numpy()[::-1], axis=0)
    released_at = np.arange(len(x))[:, None] + lateness

    rows = np.flatnonzero(within(x.index + 1, start, None))
    if not rows.size:
        raise ValueError(f"start must be at most {x.index[-1] + 1}; got {start!r}.")

    def vintage(t: int) -> tuple[pd.Series, pd.DataFrame]:
        return y[published_at <= t], x.iloc[: t + 1].where(released_at[: t + 1] <= t)

    return (vintage(t) for t in rows.tolist())


class _Outcome(NamedTuple):
    origin: pd.Period  # the row after the vintage's last
    period: pd.Period
    published: pd.Series
    values: Array  # (methods, 1 + levels): the nowcast, then its quantiles
    size: int
    failures: dict[int, str]


def _autoregression(y: Array, steps: int) -> float:
    """Iterate an AR(2)."""
    pairs = make_pairs(y[None], np.ones(len(y), bool), horizon=1, lags=2)
    one_step = autoregression.fit_one_step(pairs)
    rule = autoregression.iterate(one_step, autoregression.step_weights(steps, None))
    return float(rule.intercept[0] + rule.slopes[0] @ [y[-1], y[-2]])


def _nowcast_vintage(
    vintage: Any, methods: list[Mapping[str, Any]], levels: tuple[float, ...]
) -> _Outcome:
    if not isinstance(vintage, tuple | list) or len(vintage) != 2:
        raise TypeError("Each vintage must be a pair: the target, and the predictors.")
    endog, exog = by_periods(*vintage)
    data = MixedData(endog, exog, None, methods[0].get("aggregation", "growth"))
    steps = (data.current - data.periods[-1]).n
    values, failures = np.full((len(methods) + 1, 1 + len(levels)), np.nan), {}
    for m, options in enumerate(methods):
        try:
            if steps < 1:
                raise ValueError("The vintage has the period's target already.")
            given = dict(options)
            if (names := given.get("proxies")) is not None:
                given["proxies"] = select_columns(
                    _frame(exog), [names] if isinstance(names, str) else list(names)
                )
            results = Nowcast(endog, exog, **given).fit()  # type: ignore[arg-type]
            values[m, 0] = results.forecast(steps).iloc[-1]
            if levels:
                values[m, 1:] = np.asarray(results.get_forecast(steps).quantile(levels))[-1]
        except ValueError as error:
            failures[m] = describe(error)
    values[-1, 0] = _autoregression(data.y, steps) if steps > 0 else np.nan
    published = _frame(endog).iloc[:, 0].dropna()
    return _Outcome(
        data.dates[-1] + 1, data.current, published, values, len(data.known), failures
    )


def backtest_nowcasts(
    vintages: Iterable[tuple[ArrayLike, ArrayLike]],
    actual: str | pd.Series = "first",
    methods: Mapping[str, Mapping[str, Any]] | None = None,
    *,
    quantiles: Iterable[float] | None = None,
    n_jobs: int = 1,
    progress: bool = True,
) -> BacktestResults:
    """Nowcast the current period from each vintage of the data, and score the results.

    Parameters
    ----------
    vintages : iterable of (endog, exog)
        The inputs of `k3prf.Nowcast` as they stood at each date, oldest first. They are
        taken one at a time, so a generator can read files. See also `pseudo_vintages`.
    actual : {"first", "final"} or Series
        Score against each period's first value in the vintages, its value in the last
        vintage, or values of your own.
    methods : mapping, optional
        From labels to the options of `k3prf.Nowcast`, with proxies named by column. By
        default ``{"nowcast": {}}``. ``"ar"``, an iterated AR(2), is always added.
    quantiles, n_jobs, progress
        As in `k3prf.backtest`.

    Returns
    -------
    BacktestResults
        Its horizon, named ``month``, is the vintage's month within the period.
    """
    if isinstance(actual, str):
        one_of(actual, "actual", ("first", "final"))
    methods = {"nowcast": {}} if methods is None else methods
    if not isinstance(methods, Mapping) or not methods or "ar" in methods:
        raise ValueError(
            'methods maps labels, but not "ar", to options: {"a": {"n_factors": 1}}.'
        )
    levels = quantile_levels(quantiles)
    tasks = ((vintage, list(methods.values()), levels) for vintage in vintages)
    done = list(run_tasks(_nowcast_vintage, tasks, None, "vintage", n_jobs, progress))
    if not done or any(a.origin > b.origin for a, b in pairwise(done)):
        raise ValueError("Give at least one vintage, and give them oldest first.")
    if repeats := [b.origin for a, b in pairwise(done) if a.origin == b.origin]:
        warn(
            f"Several vintages end before {listing(repeats)}; the first of each is scored."
        )
    if not isinstance(actual, str):
        truth = _frame(by_period(actual, "actual")).iloc[:, 0]
    elif actual == "final":
        truth = done[-1].published
    else:
        truth = pd.concat([out.published for out in done]).groupby(level=0).first()
    return BacktestResults(_record(done, truth, [*map(str, methods), "ar"], levels))


def _record(
    done: list[_Outcome], truth: pd.Series, labels: list[str], levels: tuple[float, ...]
) -> Record:
    dates, first = pd.period_range(done[0].period, done[-1].period), done[0]
    if truth.reindex(dates).isna().all():
        raise ValueError(
            f"No value of {dates[0]} to {dates[-1]} is known. Add later vintages."
        )
    rows = pd.PeriodIndex([first.origin])
    parts = list(range(1, 1 + months_in(dates) // months_in(rows)))
    values = np.full((1 + len(levels), len(labels), 1, len(parts), len(dates)), np.nan)
    means, sizes = np.full((2, *values.shape[2:]), np.nan)
    failures = []
    for out in done:
        h, o = (
            (out.origin - out.period.asfreq(rows.freq, "start")).n,
            dates.get_loc(out.period),
        )
        if np.isnan(means[0, h, o]):
            values[:, :, 0, h, o] = out.values.T
            means[0, h, o], sizes[0, h, o] = out.published.mean(), out.size
            failures += [(m, 0, h, o, why) for m, why in out.failures.items()]
    warn_of_failures(failures)
    name = first.published.name
    design = Design(
        labels, [name], parts, 0, "expanding", None, False, "impute", levels, rows.freqstr
    )
    actual = np.broadcast_to(truth.reindex(dates).to_numpy(), means.shape).copy()
    return Record(
        design,
        dates,
        values[0],
        actual,
        means,
        failures,
        values[1:] if levels else None,
        sizes,
    )
