"""The backtest: every target, horizon and method, one origin at a time."""

from collections.abc import Hashable, Iterable
from numbers import Integral
from os import PathLike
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
    optional_count,
    true_or_false,
    warn,
    whole_number,
)
from k3prf._runtime.memory import require_memory
from k3prf._runtime.parallel import root_seed, run_tasks, workers
from k3prf._runtime.types import Array, Seed
from k3prf.evaluation._checkpoint import Checkpoint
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


def quantile_levels(quantiles: Iterable[float] | None) -> tuple[float, ...]:
    levels = [] if quantiles is None else _as_list(quantiles, "quantiles")
    return tuple(sorted({between(q, "A quantile", 0, 1) for q in levels}))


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
    min_train: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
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
    min_train : int, optional
        Make no forecast from fewer complete pairs. Without it, a target that has less
        than half of the window, as one that starts late does, gives a warning.
    checkpoint : path-like, optional
        A folder that keeps each finished origin. The same call then resumes, with
        identical results; one with other data or settings is refused.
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
    optional_count(min_train, "min_train", 1)
    design = Design(
        methods=list(labelled),
        targets=list(columns),
        horizons=sorted(steps),
        window=_window_rows(window, len(dates), max(steps), look_ahead),
        scheme=one_of(scheme, "scheme", ("rolling", "expanding")),
        aggregate=one_of(aggregate, "aggregate", AGGREGATES),
        look_ahead=look_ahead,
        missing=missing,
        levels=quantile_levels(quantiles),
    )
    filters = [m for m in labelled.values() if isinstance(m, KernelFilter)]
    columns_named = (z for m in filters for z in (*(m.proxies or ()), *(m.controls or ())))
    named = _positions(columns_named, block.names)
    plan = Plan(
        design,
        list(labelled.values()),
        block.names,
        list(columns.values()),
        named,
        min_train,
    )
    record = _run(plan, block.values, dates, checkpoint, n_jobs, progress)
    warn_of_failures(record.failures)
    if min_train is None:
        _warn_if_short(record)
    return BacktestResults(record)


def _inputs(plan: Plan, values: Array, dates: pd.Index, t: int) -> tuple[Any, ...]:
    """Return all that the origin at row `t` is given."""
    design = plan.design
    start = t - design.window if design.scheme == "rolling" else 0
    stop = t + (design.horizons[-1] if design.look_ahead else 1)
    horizons = [h for h in design.horizons if t + h < len(values)]
    return plan, values[start:stop], dates[start : t + 1], horizons


def _run(
    plan: Plan, values: Array, dates: pd.Index, folder: Any, n_jobs: int, progress: bool
) -> Record:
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
    kept = None if folder is None else Checkpoint(folder, plan, values, dates)
    done = kept.finished(origins) if kept else {}
    left = [t for t in origins if t not in done]
    tasks = (_inputs(plan, values, dates, t) for t in left)
    for t, outcome in zip(
        left,
        run_tasks(forecast_origin, tasks, len(left), "origin", n_jobs, progress),
        strict=True,
    ):
        done[t] = outcome
        if kept:
            kept.keep(t, outcome)

    def stacked(name: str) -> Array:
        return np.stack([getattr(done[t], name) for t in origins], axis=-1)

    series = values.T[plan.targets]
    actual = [lead(series, h, design.aggregate)[:, origins] for h in design.horizons]
    return Record(
        design,
        dates,
        forecasts=stacked("forecasts"),
        actual=np.stack(actual, axis=1),
        benchmark=stacked("benchmark"),
        failures=[
            (m, k, h, o, why)
            for o, t in enumerate(origins)
            for m, k, h, why in done[t].failures
        ],
        quantiles=stacked("quantiles") if design.levels else None,
        sizes=stacked("sizes"),
    )


def warn_of_failures(failures: list[Any]) -> None:
    if failures:
        warn(f"{len(failures)} forecasts failed; see `failures`. First: {failures[0][-1]}")


def _warn_if_short(record: Record) -> None:
    design = record.design
    scored = ~np.isnan(record.errors()).all(axis=0)
    sizes = np.where(scored, record.sizes, np.inf)  # type: ignore[arg-type]
    usual = design.window + 1 - np.array(design.horizons)[:, None]
    if (short := (sizes < usual / 2).any(axis=(1, 2))).any():
        names = listing(design.targets[k] for k in np.flatnonzero(short))
        warn(
            f"Some forecasts of {names} rest on as few as {sizes.min():.0f} pairs, "
            f"though the window is {design.window}. Leave them out with "
            f"min_train={usual.max() // 2 + 1}."
        )
