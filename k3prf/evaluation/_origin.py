"""All forecasts from one estimation of a backtest: its origin, and those until the next."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from k3prf._core.pairs import require_pairs
from k3prf._core.scaling import is_constant
from k3prf._input.calendars import calendar_of
from k3prf._runtime.checks import collected_warnings
from k3prf._runtime.parallel import describe
from k3prf._runtime.types import Array, Rows
from k3prf._runtime.wording import either
from k3prf.evaluation._methods.models import ModelMethod
from k3prf.evaluation._record import Design
from k3prf.evaluation._task import Method, run_method, run_quantiles
from k3prf.evaluation._window import Problem, Window


@dataclass(frozen=True)
class Plan:
    """What is the same at every origin."""

    design: Design
    methods: list[Method]
    names: list[Hashable]  # of the panel's columns
    targets: list[int]  # columns of the panel
    predictors: list[int] | None  # the same, unless all are
    named: dict[Hashable, int]  # the columns that methods ask for by name
    min_train: int | None
    as_given: list[int] | None = None  # the targets' own columns, beside other units


@dataclass
class Outcome:
    """What one origin gave. Methods, targets and horizons go by their places."""

    forecasts: Array  # (methods, targets, horizons)
    quantiles: Array  # the same, for each level
    benchmark: Array  # (targets, horizons)
    sizes: Rows  # the same
    failures: list[tuple[int, int, int, str]]  # method, target, horizon, and why
    warnings: list[tuple[int, str]]  # the first that each method gave

    @classmethod
    def empty(cls, plan: Plan) -> Outcome:
        cells = (len(plan.targets), len(plan.design.horizons))
        return cls(
            forecasts=np.full((len(plan.methods), *cells), np.nan),
            quantiles=np.full((len(plan.design.levels), len(plan.methods), *cells), np.nan),
            benchmark=np.full(cells, np.nan),
            sizes=np.zeros(cells, int),
            failures=[],
            warnings=[],
        )

    def fail(self, targets: Iterable[int], h: int, why: str, m: int | None = None) -> None:
        """Note a failure of one method, or of all."""
        methods = range(len(self.forecasts)) if m is None else [m]
        self.failures += [(k, int(t), h, why) for k in methods for t in targets]

    def fail_all(self, n_horizons: int, why: str) -> None:
        for h in range(n_horizons):
            self.fail(range(len(self.benchmark)), h, why)

    def note(self, m: int, messages: list[str]) -> None:
        if messages and m not in dict(self.warnings):
            self.warnings.append((m, messages[0]))


def _run_one(
    out: Outcome, plan: Plan, m: int, problem: Problem, targets: Rows, h: int
) -> None:
    """Run one method, on as many targets at a time as it can take."""
    method, levels = plan.methods[m], plan.design.levels

    def in_parts(count: int) -> None:
        for part in np.array_split(np.arange(len(targets)), count):
            _run_one(out, plan, m, problem.subset(part), targets[part], h)

    if isinstance(method, ModelMethod) and len(targets) > 1:
        in_parts(len(targets))
        return
    try:
        with collected_warnings() as messages:
            out.forecasts[m, targets, h] = run_method(method, problem)[0]
            if levels:
                out.quantiles[:, m, targets, h] = run_quantiles(method, problem, levels)
        out.note(m, messages)
    except MemoryError:
        raise
    except Exception as error:
        if len(targets) == 1:
            out.fail(targets, h, describe(error), m)
        else:
            in_parts(2)  # halving finds the targets at fault, and keeps the others batched


def _run_all(out: Outcome, plan: Plan, problem: Problem, targets: Rows, h: int) -> None:
    """Run every method, unless the window has nothing to learn from."""
    pairs = problem.plain
    out.sizes[targets, h] = len(pairs.rows)
    try:
        if len(pairs.rows) < (plan.min_train or 0):
            option = either("min_train=", "--min-train ")
            raise ValueError(f"The window has fewer pairs than {option}{plan.min_train}.")
        require_pairs(pairs, 3)
    except ValueError as error:
        out.fail(targets, h, describe(error))
        return
    out.benchmark[targets, h] = pairs.y.mean(axis=1)

    flat = is_constant(pairs.y, axis=1)
    if flat.any():
        out.fail(targets[flat], h, "The target is constant in the window.")
        problem, targets = problem.subset(~flat), targets[~flat]
    if len(targets):
        for m in range(len(plan.methods)):
            _run_one(out, plan, m, problem, targets, h)


def _same_gaps(series: Array) -> Iterator[Rows]:
    """Yield the groups of targets that can share their training rows."""
    groups: dict[bytes, list[int]] = {}
    for k, gaps in enumerate(np.isnan(series)):
        groups.setdefault(gaps.tobytes(), []).append(k)
    return map(np.array, groups.values())


def _window(plan: Plan, rows: Array, dates: pd.Index, n_known: int) -> Window:
    rows = rows[: len(dates)]
    named = {name: rows[:, k] for name, k in plan.named.items()}
    names = plan.names
    if plan.predictors is not None:
        rows = rows.take(plan.predictors, axis=1)
        names = [names[k] for k in plan.predictors]
    calendar = calendar_of(dates, len(dates), "auto")
    return Window(rows, n_known, plan.design.missing, named, dates, names, calendar)


def forecast_origins(
    plan: Plan, rows: Array, dates: pd.Index, horizons: list[list[int]]
) -> list[Outcome]:
    """Forecast from the last few `dates`, each at its `horizons`; estimate at the first.

    Only with look-ahead do `rows` go on after `dates`.
    """
    design = plan.design
    outcomes = [Outcome.empty(plan) for _ in horizons]
    fitted_at = len(dates) - len(horizons)
    try:
        window = _window(plan, rows, dates, fitted_at + 1)
    except ValueError as error:
        for out, own_horizons in zip(outcomes, horizons, strict=True):
            out.fail_all(len(own_horizons), describe(error))
        return outcomes

    series = np.ascontiguousarray(rows.T[plan.targets])
    as_given = None if plan.as_given is None else rows.T[plan.as_given]
    kept_fits: dict[Hashable, Any] = {}
    for k, (out, own_horizons) in enumerate(zip(outcomes, horizons, strict=True)):
        origin = fitted_at + k
        if not window.usable[origin]:
            why = describe(ValueError("Predictors are missing at the origin."))
            out.fail_all(len(own_horizons), why)
            continue
        seen = series if design.look_ahead else series[:, : origin + 1]
        for group in _same_gaps(seen):
            names = [design.targets[t] for t in group]
            latest = series[group, : origin + 1]
            for h, horizon in enumerate(own_horizons):
                last_learnt = fitted_at + horizon - 1 if design.look_ahead else fitted_at
                problem = Problem(
                    horizon,
                    window,
                    fitted_at,
                    series=series[group, : last_learnt + 1],
                    latest=latest,
                    new=np.array([origin]),
                    aggregate=design.aggregate,
                    names=names,
                    fits=kept_fits if len(outcomes) > 1 else {},
                    units=design.units,
                    as_given=None if as_given is None else as_given[group, : origin + 1],
                )
                _run_all(out, plan, problem, group, h)
    return outcomes
