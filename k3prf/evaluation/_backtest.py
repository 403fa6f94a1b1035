"""The backtest: every target, horizon and method, one origin at a time."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from k3prf._checks import between, listing, one_of, true_or_false, warn, whole_number
from k3prf._core.direct import require_pairs
from k3prf._core.pairs import AGGREGATES, lead
from k3prf._core.scaling import MISSING, is_constant
from k3prf._core.types import Array, Rows, Seed
from k3prf._data import WAYS_OUT
from k3prf._inputs import align, as_block
from k3prf._memory import require_memory
from k3prf._parallel import describe, root_seed, run_tasks, workers
from k3prf.evaluation._methods import KernelFilter
from k3prf.evaluation._registry import resolve
from k3prf.evaluation._results import LOOK_AHEAD, BacktestResults, Design
from k3prf.evaluation._task import Method, Task, Window, run_method


@dataclass(frozen=True)
class _Plan:
    """What is the same at every origin."""

    design: Design
    methods: list[Method]
    columns: list[int]  # of the targets
    proxies: dict[Hashable, int]


class _Origin:
    """All forecasts from one origin."""

    def __init__(self, plan: _Plan, n_horizons: int) -> None:
        shape = (len(plan.columns), n_horizons)
        self.forecasts = np.full((len(plan.methods), *shape), np.nan)
        self.benchmark = np.full(shape, np.nan)
        self.failures: list[tuple[int, int, int, str]] = []  # method, target, horizon

    def fail(
        self, methods: Iterable[int], targets: Any, horizons: Any, why: str
    ) -> None:
        self.failures += [
            (m, t, h, why) for m in methods for t in targets for h in horizons
        ]

    def run(self, m: int, method: Method, task: Task, targets: Rows, h: int) -> None:
        try:
            self.forecasts[m, targets, h] = run_method(method, task)[0]
        except MemoryError:
            raise
        except Exception as error:
            if len(targets) == 1:
                self.fail([m], targets, [h], describe(error))
                return
            # Halving finds the targets at fault and keeps the others in batches.
            for half in np.array_split(np.arange(len(targets)), 2):
                self.run(m, method, task._subset(half), targets[half], h)


def _same_gaps(series: Array) -> Iterator[Rows]:
    """Yield the groups of targets that can share their training rows."""
    groups: dict[bytes, list[int]] = {}
    for k, gaps in enumerate(np.isnan(series)):
        groups.setdefault(gaps.tobytes(), []).append(k)
    return map(np.array, groups.values())


def _forecast_origin(plan: _Plan, rows: Array, known: int, n_horizons: int) -> _Origin:
    """Forecast from row ``known - 1``. Only a look-ahead is given any later row."""
    design, out = plan.design, _Origin(plan, n_horizons)
    everyone = range(len(plan.methods))
    named = {name: rows[:known, k] for name, k in plan.proxies.items()}
    try:
        window = Window(rows[:known], known, design.missing, named)
        if not window.usable[-1]:
            raise ValueError("Predictors are missing at the origin.")
    except ValueError as error:
        out.fail(everyone, range(len(plan.columns)), range(n_horizons), describe(error))
        return out

    series, new = np.ascontiguousarray(rows.T[plan.columns]), np.array([known - 1])
    for group in _same_gaps(series):
        for h, horizon in enumerate(design.horizons[:n_horizons]):
            past = series[group, : known + horizon - 1]
            task, targets = Task(horizon, window, past, new, design.aggregate), group
            try:
                require_pairs(task._plain, 3)
            except ValueError as error:
                out.fail(everyone, targets, [h], describe(error))
                continue
            out.benchmark[targets, h] = task.y.mean(axis=0)
            if (flat := is_constant(task.y, axis=0)).any():
                out.fail(
                    everyone,
                    targets[flat],
                    [h],
                    "The target is constant in the window.",
                )
                task, targets = task._subset(~flat), targets[~flat]
            for m, method in enumerate(plan.methods if len(targets) else ()):
                out.run(m, method, task, targets, h)
    return out


def _positions(
    wanted: Iterable[Hashable], names: list[Hashable]
) -> dict[Hashable, int]:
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
        ``ar``, ``di``, ``mean`` and ``ensemble``; or a mapping from labels to names,
        `k3prf.evaluation.Method` objects or scikit-learn regressors.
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
    values, n_rows = block.values, len(block.values)
    if one_of(missing, "missing", MISSING) == "raise":
        block.require_complete(WAYS_OUT)
    look_ahead = true_or_false(look_ahead, "look_ahead")
    wanted = block.names if targets is None else _as_list(targets, "targets")
    columns = _positions(wanted, block.names)
    steps = sorted(
        {whole_number(h, "A horizon", 1) for h in _as_list(horizons, "horizons")}
    )
    labelled = resolve(methods, root_seed(seed))
    filters = [m for m in labelled.values() if isinstance(m, KernelFilter)]
    proxies = _positions(
        (name for m in filters for name in m.proxies or ()), block.names
    )
    design = Design(
        methods=list(labelled),
        targets=list(columns),
        horizons=steps,
        window=_window_rows(window, n_rows, steps[-1], look_ahead),
        scheme=one_of(scheme, "scheme", ("rolling", "expanding")),
        aggregate=one_of(aggregate, "aggregate", AGGREGATES),
        look_ahead=look_ahead,
        missing=missing,
    )
    origins = range(design.window, n_rows - steps[0])
    shape = (len(labelled), len(columns), len(steps), len(origins))
    longest = n_rows if scheme == "expanding" else design.window
    require_memory(
        16 * np.prod(shape, dtype=float)
        + 40 * workers(n_jobs) * longest * values.shape[1],
        f"A backtest of {np.prod(shape, dtype=object):,} forecasts",
        "Use fewer targets, horizons, methods or workers.",
    )
    if look_ahead:
        warn(LOOK_AHEAD)

    plan = _Plan(design, list(labelled.values()), list(columns.values()), proxies)

    def arguments(t: int) -> tuple[Any, ...]:
        start = t - design.window if scheme == "rolling" else 0
        stop = t + (steps[-1] if look_ahead else 1)
        return (
            plan,
            values[start:stop],
            t + 1 - start,
            sum(t + h < n_rows for h in steps),
        )

    forecasts, benchmark = np.full(shape, np.nan), np.full(shape[1:], np.nan)
    failures = []
    tasks = map(arguments, origins)
    done = run_tasks(_forecast_origin, tasks, len(origins), "origin", n_jobs, progress)
    for o, out in enumerate(done):
        count = out.benchmark.shape[1]
        forecasts[..., :count, o], benchmark[..., :count, o] = (
            out.forecasts,
            out.benchmark,
        )
        failures += [(int(m), int(t), h, o, why) for m, t, h, why in out.failures]
    if failures:
        warn(
            f"{len(failures)} forecasts failed; see `failures`. First: {failures[0][-1]}"
        )
    series = values.T[plan.columns]
    actual = np.stack([lead(series, h, aggregate)[:, origins] for h in steps], axis=1)
    dates = pd.RangeIndex(n_rows) if timeline is None else timeline.index
    return BacktestResults(design, dates, forecasts, actual, benchmark, failures)
