"""All forecasts from one origin of a backtest."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from k3prf._core.direct import require_pairs
from k3prf._core.scaling import is_constant
from k3prf._runtime.parallel import describe
from k3prf._runtime.types import Array, Rows
from k3prf.evaluation._record import Design
from k3prf.evaluation._task import Method, Problem, Window, run_method, run_quantiles


@dataclass(frozen=True)
class Plan:
    """What is the same at every origin."""

    design: Design
    methods: list[Method]
    names: list[Hashable]  # of the panel's columns
    targets: list[int]  # columns of the panel
    named: dict[Hashable, int]  # the columns that methods ask for by name
    min_train: int | None


class Outcome:
    """What one origin gave. Methods, targets and horizons go by their places."""

    def __init__(self, plan: Plan) -> None:
        shape = (len(plan.targets), len(plan.design.horizons))
        self.forecasts = np.full((len(plan.methods), *shape), np.nan)
        self.benchmark, self.sizes = np.full(shape, np.nan), np.zeros(shape, int)
        self.levels = plan.design.levels
        self.quantiles = np.full((len(self.levels), *self.forecasts.shape), np.nan)
        self.failures: list[tuple[int, int, int, str]] = []

    def fail(self, targets: Iterable[int], h: int, why: str, m: int | None = None) -> None:
        """Note a failure of one method, or of all."""
        methods = range(len(self.forecasts)) if m is None else [m]
        self.failures += [(k, int(t), h, why) for k in methods for t in targets]

    def run(self, m: int, method: Method, problem: Problem, targets: Rows, h: int) -> None:
        try:
            self.forecasts[m, targets, h] = run_method(method, problem)[0]
            if self.levels:
                self.quantiles[:, m, targets, h] = run_quantiles(
                    method, problem, self.levels
                )
        except MemoryError:
            raise
        except Exception as error:
            if len(targets) == 1:
                self.fail(targets, h, describe(error), m)
                return
            # Halving finds the targets at fault and keeps the others in batches.
            for half in np.array_split(np.arange(len(targets)), 2):
                self.run(m, method, problem.subset(half), targets[half], h)

    def run_all(self, plan: Plan, problem: Problem, targets: Rows, h: int) -> None:
        self.sizes[targets, h] = size = len(problem.plain.rows)
        try:
            if size < (plan.min_train or 0):
                raise ValueError(
                    f"The window has fewer pairs than min_train={plan.min_train}."
                )
            require_pairs(problem.plain, 3)
        except ValueError as error:
            self.fail(targets, h, describe(error))
            return
        self.benchmark[targets, h] = problem.plain.y.mean(axis=1)
        if (flat := is_constant(problem.plain.y, axis=1)).any():
            self.fail(targets[flat], h, "The target is constant in the window.")
            problem, targets = problem.subset(~flat), targets[~flat]
        for m, method in enumerate(plan.methods if len(targets) else ()):
            self.run(m, method, problem, targets, h)


def _same_gaps(series: Array) -> Iterator[Rows]:
    """Yield the groups of targets that can share their training rows."""
    groups: dict[bytes, list[int]] = {}
    for k, gaps in enumerate(np.isnan(series)):
        groups.setdefault(gaps.tobytes(), []).append(k)
    return map(np.array, groups.values())


def forecast_origin(
    plan: Plan, rows: Array, dates: pd.Index, horizons: list[int]
) -> Outcome:
    """Forecast from the last of `dates`. Only a look-ahead is given any later row."""
    design, out, known = plan.design, Outcome(plan), len(dates)
    named = {name: rows[:known, k] for name, k in plan.named.items()}
    try:
        window = Window(rows[:known], known, design.missing, named, dates, plan.names)
        if not window.usable[-1]:
            raise ValueError("Predictors are missing at the origin.")
    except ValueError as error:
        for h in range(len(horizons)):
            out.fail(range(len(plan.targets)), h, describe(error))
        return out
    series, new = np.ascontiguousarray(rows.T[plan.targets]), np.array([known - 1])
    for group in _same_gaps(series):
        names = [design.targets[k] for k in group]
        for h, horizon in enumerate(horizons):
            past = series[group, : known + horizon - 1]
            out.run_all(
                plan, Problem(horizon, window, past, new, design.aggregate, names), group, h
            )
    return out
