"""Running a backtest's plan: origins in parallel, kept if asked, and joined in a record."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from k3prf._core.pairs import lead
from k3prf._runtime.checks import listing, warn
from k3prf._runtime.memory import require_memory
from k3prf._runtime.parallel import run_tasks, workers
from k3prf._runtime.types import Array
from k3prf._runtime.wording import either
from k3prf.evaluation._checkpoint import Checkpoint
from k3prf.evaluation._origin import Outcome, Plan, forecast_origins
from k3prf.evaluation._record import Record
from k3prf.evaluation._results import LOOK_AHEAD


def _inputs(plan: Plan, values: Array, dates: pd.Index, origins: range) -> tuple[Any, ...]:
    """Return all that the origins which share one estimation are given."""
    design = plan.design
    start = origins[0] - design.window if design.scheme == "rolling" else 0
    stop = origins[-1] + 1
    later_targets = design.horizons[-1] - 1 if design.look_ahead else 0
    horizons = [[h for h in design.horizons if t + h < len(values)] for t in origins]
    return plan, values[start : stop + later_targets], dates[start:stop], horizons


def _require_room(plan: Plan, values: Array, n_origins: int, n_jobs: int) -> None:
    design = plan.design
    count = len(plan.methods) * len(plan.targets) * len(design.horizons) * n_origins
    longest = len(values)
    if design.scheme == "rolling":
        longest = min(longest, design.window + design.refit_every - 1)
    for_the_results = (16 + 2 * len(design.levels)) * count
    for_the_workers = 40 * workers(n_jobs) * longest * values.shape[1]
    require_memory(
        for_the_results + for_the_workers,
        f"A backtest of {count:,} forecasts",
        "Use fewer targets, horizons, methods or workers.",
    )


def run(
    plan: Plan, values: Array, dates: pd.Index, folder: Any, n_jobs: int, progress: bool
) -> Record:
    design = plan.design
    origins = range(design.window, len(dates) - design.horizons[0])
    _require_room(plan, values, len(origins), n_jobs)
    if design.look_ahead:
        warn(LOOK_AHEAD)
    k = design.refit_every
    stretches = [origins[first : first + k] for first in range(0, len(origins), k)]

    def forecast(plan: Plan, some: Sequence[range]) -> Iterator[tuple[int, Outcome]]:
        tasks = (_inputs(plan, values, dates, stretch) for stretch in some)
        unit = "origin" if k == 1 else "fit"
        results = run_tasks(forecast_origins, tasks, len(some), unit, n_jobs, progress)
        for stretch, outcomes in zip(some, results, strict=True):
            yield from zip(stretch, outcomes, strict=True)

    if folder is None:
        done = dict(forecast(plan, stretches))
    else:
        checkpoint = Checkpoint(folder, plan, values, dates)
        done = checkpoint.resume(stretches, lambda *task: dict(forecast(*task)))
        left = [stretch for stretch in stretches if stretch[0] not in done]
        for t, outcome in forecast(plan, left):
            done[t] = outcome
            checkpoint.keep(t, outcome)
            if t == left[0][0]:
                checkpoint.note_state()

    outcomes = [done[t] for t in origins]
    record = _record(plan, values, dates, origins, outcomes)
    warn_of_failures(record.failures)
    _pass_on_warnings(design.methods, outcomes)
    if plan.min_train is None:
        _warn_if_short(record)
    return record


def _record(
    plan: Plan, values: Array, dates: pd.Index, origins: range, outcomes: list[Outcome]
) -> Record:
    design, series = plan.design, values.T[plan.targets]
    actual = [lead(series, h, design.aggregate)[:, origins] for h in design.horizons]
    failures = [
        (method, target, horizon, origin, why)
        for origin, outcome in enumerate(outcomes)
        for method, target, horizon, why in outcome.failures
    ]
    quantiles = np.stack([outcome.quantiles for outcome in outcomes], axis=-1)
    return Record(
        design,
        dates,
        forecasts=np.stack([outcome.forecasts for outcome in outcomes], axis=-1),
        actual=np.stack(actual, axis=1),
        benchmark=np.stack([outcome.benchmark for outcome in outcomes], axis=-1),
        failures=failures,
        quantiles=quantiles if design.levels else None,
        sizes=np.stack([outcome.sizes for outcome in outcomes], axis=-1),
    )


def _pass_on_warnings(labels: list[str], outcomes: list[Outcome]) -> None:
    """Give one warning for each method that warned, however often it did."""
    warnings = [warning for outcome in outcomes for warning in outcome.warnings]
    for m, count in Counter(method for method, _ in warnings).items():
        first = next(message for method, message in warnings if method == m)
        warn(f"{labels[m]} warned at {count} of {len(outcomes)} origins. First: {first}")


def warn_of_failures(failures: list[Any]) -> None:
    if failures:
        where = either("; see `failures`", "")
        warn(f"{len(failures)} forecasts failed{where}. First: {failures[0][-1]}")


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
            f"{either('min_train=', '--min-train ')}{usual.max() // 2 + 1}."
        )
