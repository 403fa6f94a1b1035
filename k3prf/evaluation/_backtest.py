"""The backtest: every target, horizon and method, one origin at a time."""

from collections.abc import Hashable, Iterable
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from k3prf._core.pairs import AGGREGATES, lead
from k3prf._core.scaling import MISSING
from k3prf._input.blocks import align, as_block, warn_if_sparse
from k3prf._input.model_data import WAYS_OUT
from k3prf._runtime.checks import (
    between,
    listing,
    one_of,
    true_or_false,
    warn,
    whole_number,
)
from k3prf._runtime.memory import require_memory
from k3prf._runtime.parallel import root_seed, run_tasks, workers
from k3prf._runtime.types import Array, Seed
from k3prf.evaluation._methods import KernelFilter, resolve
from k3prf.evaluation._origin import Plan, forecast_origin
from k3prf.evaluation._record import Design, Record
from k3prf.evaluation._results import LOOK_AHEAD, BacktestResults


def _positions(wanted: Iterable[Hashable], names: list[Hashable]) -> dict[Hashable, int]:
    places, wanted = {name: k for k, name in enumerate(names)}, list(wanted)
    if absent := [name for name in wanted if name not in places]:
        raise ValueError(
            f"The panel has no column {listing(absent)}. Its columns are {listing(names)}."
        )
    return {name: places[name] for name in wanted}


def _as_list(value: Any, name: str) -> list[Any]:
    items = [value] if isinstance(value, str) or not np.iterable(value) else list(value)
    if not items:
        raise ValueError(f"{name} is empty. Give at least one.")
    return items


def _window_rows(window: Any, rows: int, longest: int, look_ahead: bool) -> int:
    if not isinstance(window, Integral):
        window = round(rows * between(window, "window, as a share of the rows,", 0, 1))
    low, high = 3 if look_ahead else longest + 2, rows - longest - 1
    if not low <= window <= high:
        advice = f"Use {low} to {high}." if low <= high else "Lower the horizon."
        raise ValueError(
            f"Too few rows: with {rows} rows and horizon {longest}, a window of "
            f"{window} leaves nothing to train on or nothing to forecast. {advice}"
        )
    return int(window)


def backtest(
    panel: ArrayLike,
    targets: Hashable | Iterable[Hashable] | None = None,
    horizons: int | Iterable[int] = (1,),
    methods: Any = ("k3prf", "ar"),
    window: float = 0.7,
    scheme: str = "rolling",
    aggregate: str | None = None,
    look_ahead: bool = False,
    n_jobs: int = 1,
    *,
    missing: str = "raise",
    quantiles: Iterable[float] | None = None,
    seed: Seed = 0,
    progress: bool = True,
) -> BacktestResults:
    """Forecast out of sample from every origin, using only what was known there.

    With a window of w, the origins are rows t = w, ..., T − h − 1, and each method is
    given rows t − w to t. Scaling, imputation and tuning happen inside that window.

    Parameters
    ----------
    panel : DataFrame or array_like
        Every column is a predictor, the target's own included.
    targets : name or sequence of names, optional
        The columns to forecast; by default all.
    horizons : int or sequence of int, default (1,)
    methods : sequence or mapping, default ("k3prf", "ar")
        Names from ``k3prf``, ``3prf``, ``pca``, ``sq-pc``, ``pc-sq``, ``kpca``, ``ae``,
        ``ar``, ``di``, ``mean``, ``ensemble`` and ``auto``; or a mapping from labels to
        names, `k3prf.evaluation.Method` objects or scikit-learn regressors.
    window : int or float, default 0.7
        A count, or a share of the rows, rounded to the nearest count.
    scheme : {"rolling", "expanding"}
        An expanding window always starts at the first row.
    aggregate : {None, "mean", "sum"}
        As in `K3PRF`.
    look_ahead : bool, default False
        Use the paper's window: train on the predictors of rows t − w to t − 1, though
        the last h − 1 of their targets lie after the origin. This warns, and marks
        every table and plot. It is for replication only.
    n_jobs : int, default 1
        joblib workers, each with one BLAS thread; -1 uses every core.
    missing : {"raise", "drop", "drop_columns", "impute"}
        As in `K3PRF`, within each window.
    quantiles : sequence of float, optional
        Levels at which to record quantiles, for the methods that have them. Each filter
        is then fitted eleven times more.
    seed : int or Generator, default 0
        For ``"ae"``, and for regressors whose ``random_state`` is not set.
    progress : bool, default True
        Show a progress bar.

    Returns
    -------
    BacktestResults
        A forecast that could not be made is NaN, with its reason in ``failures``.
    """
    (block,), timeline = align([as_block(panel, "panel")], timed=True)
    if one_of(missing, "missing", MISSING) == "raise":
        block.require_complete(WAYS_OUT)
    dates = pd.RangeIndex(len(block.values)) if timeline is None else timeline.index
    wanted = block.names if targets is None else _as_list(targets, "targets")
    columns = _positions(wanted, block.names)
    for name, k in columns.items():
        warn_if_sparse(name, ~np.isnan(block.values[:, k]), target=True)
    steps = {whole_number(h, "A horizon", 1) for h in _as_list(horizons, "horizons")}
    labelled = resolve(methods, root_seed(seed))
    look_ahead = true_or_false(look_ahead, "look_ahead")
    levels = [] if quantiles is None else _as_list(quantiles, "quantiles")
    design = Design(
        methods=list(labelled),
        targets=list(columns),
        horizons=sorted(steps),
        window=_window_rows(window, len(dates), max(steps), look_ahead),
        scheme=one_of(scheme, "scheme", ("rolling", "expanding")),
        aggregate=one_of(aggregate, "aggregate", AGGREGATES),
        look_ahead=look_ahead,
        missing=missing,
        levels=tuple(sorted({between(q, "A quantile", 0, 1) for q in levels})),
    )
    filters = [m for m in labelled.values() if isinstance(m, KernelFilter)]
    named = _positions((z for m in filters for z in m.proxies or ()), block.names)
    plan = Plan(design, list(labelled.values()), list(columns.values()), named)
    return BacktestResults(_run(plan, block.values, dates, n_jobs, progress))


def _inputs(plan: Plan, values: Array, t: int) -> tuple[Plan, Array, int, list[int]]:
    """Return all that the origin at row `t` is given."""
    design = plan.design
    start = t - design.window if design.scheme == "rolling" else 0
    stop = t + (design.horizons[-1] if design.look_ahead else 1)
    horizons = [h for h in design.horizons if t + h < len(values)]
    return plan, values[start:stop], t + 1 - start, horizons


def _run(plan: Plan, values: Array, dates: pd.Index, n_jobs: int, progress: bool) -> Record:
    design = plan.design
    origins = range(design.window, len(dates) - design.horizons[0])
    count = len(plan.methods) * len(plan.targets) * len(design.horizons) * len(origins)
    longest = len(dates) if design.scheme == "expanding" else design.window
    require_memory(
        (16 + 2 * len(design.levels)) * count
        + 40 * workers(n_jobs) * longest * values.shape[1],
        f"A backtest of {count:,} forecasts",
        "Use fewer targets, horizons, methods or workers.",
    )
    if design.look_ahead:
        warn(LOOK_AHEAD)
    tasks = (_inputs(plan, values, t) for t in origins)
    done = list(run_tasks(forecast_origin, tasks, len(origins), "origin", n_jobs, progress))
    failures = [
        (m, t, h, o, why) for o, out in enumerate(done) for m, t, h, why in out.failures
    ]
    if failures:
        warn(f"{len(failures)} forecasts failed; see `failures`. First: {failures[0][-1]}")
    series = values.T[plan.targets]
    actual = [lead(series, h, design.aggregate)[:, origins] for h in design.horizons]
    forecasts = np.stack([out.forecasts for out in done], axis=-1)
    benchmark = np.stack([out.benchmark for out in done], axis=-1)
    spread = np.stack([out.quantiles for out in done], axis=-1) if design.levels else None
    return Record(
        design, dates, forecasts, np.stack(actual, axis=1), benchmark, failures, spread
    )
