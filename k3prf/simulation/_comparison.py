"""Estimators side by side on one process."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from k3prf._base.storage import RESTORERS, Content, Saveable
from k3prf._output import display, plots
from k3prf._output.tables import from_frame
from k3prf._runtime.parallel import describe, root_seed
from k3prf._runtime.types import Array, Seed
from k3prf.evaluation._methods import resolve
from k3prf.evaluation._methods.models import ModelMethod
from k3prf.evaluation._task import Method, run_method
from k3prf.evaluation._window import Problem, Window
from k3prf.simulation._replications import failure_note, replicate, root_mean_square
from k3prf.simulation._sample import Sample


def _measure(sample: Sample, t: int, methods: dict[str, Method]) -> list[dict[str, Any]]:
    proxies: Any = [] if sample.z is None else np.reshape(sample.z, (len(sample.x), -1)).T
    named: dict[Hashable, Array] = {f"z{k}": z for k, z in enumerate(proxies, 1)}
    window = Window(np.asarray(sample.x, float), t, "raise", named)
    # Row t's target is dated t + 1, so that methods with lags see only the past.
    series = np.r_[np.nan, sample.y][None]
    problem = Problem(
        horizon=1,
        window=window,
        fitted_at=t,
        series=series[:, : t + 1],
        latest=series,
        new=np.arange(t, len(sample.x)),
    )
    best, actual, rows = sample.conditional_mean[t:], sample.y[t:], []
    for label, method in methods.items():
        row: dict[str, Any] = {"method": label}
        try:
            forecast = run_method(method, problem)[:, 0]
        except Exception as error:
            row["reason"] = describe(error)
        else:
            row["error"] = root_mean_square(forecast - best)
            row["mse"] = root_mean_square(forecast - actual) ** 2
            row["best_mse"] = root_mean_square(best - actual) ** 2
        rows.append(row)
    return rows


def compare_estimators(
    dgp: Any,
    sizes: Sequence[tuple[int, int]],
    methods: Any = ("k3prf", "3prf", "pca"),
    reps: int = 100,
    seed: Seed = 0,
    *,
    n_jobs: int = 1,
    progress: bool = True,
) -> Comparison:
    """Compare estimators by their distance from the infeasible best forecast.

    The infeasible best is the true conditional mean. In each replication, every method
    learns from the same T rows and forecasts from the next 100.

    Parameters
    ----------
    dgp : process
        `FactorDGP`, `NonlinearDGP`, or your own; see `Sample`.
    sizes : sequence of (int, int)
        The sample sizes, each as (T, M): T rows of M predictors.
    methods : sequence or mapping, default ("k3prf", "3prf", "pca")
        Names, `Method` objects or scikit-learn regressors, as in `k3prf.backtest`. Models
        such as `K3PRF` are refused: use `KernelFilter`. A sample's proxies are named
        ``z1``, ``z2`` and so on.
    reps, seed, n_jobs, progress
        As in `rate_study`; `reps` is 100 by default.

    Returns
    -------
    Comparison

    Examples
    --------
    Only the kernel filter finds a quadratic signal.

    >>> from k3prf.simulation import NonlinearDGP, compare_estimators
    >>> dgp = NonlinearDGP("quadratic")
    >>> study = compare_estimators(dgp, [(100, 20), (200, 20)], reps=5, progress=False)
    >>> study.medians.round(2)
    method  k3prf  3prf   pca
    T   M
    100 20   0.69  1.03  1.02
    200 20   0.61  1.20  1.19
    """
    root = root_seed(seed)
    labelled = resolve(methods, root)
    if models := [k for k, method in labelled.items() if isinstance(method, ModelMethod)]:
        raise TypeError(
            f"{models[0]} is a model, and compare_estimators takes names, Methods and "
            "regressors. Use KernelFilter for the filter, or monte_carlo for any model."
        )
    measure = partial(_measure, methods=labelled)
    columns = ["method", "error", "mse", "best_mse"]
    table = replicate(dgp, measure, columns, sizes, reps, root, n_jobs, progress)
    failures = table.loc[table["reason"].notna(), ["T", "M", "rep", "method", "reason"]]
    return Comparison(table.drop(columns="reason"), failures)


class Comparison(display.Tabulated, Saveable):
    """The results of `compare_estimators`.

    Attributes
    ----------
    errors : DataFrame
        One row for each replication and method: ``error`` is the root mean square
        distance from the conditional mean on new rows; ``mse`` and ``best_mse`` are
        the method's and the conditional mean's errors in forecasting the target.
    failures : DataFrame
        The failed fits, each with its ``reason``.
    """

    def __init__(self, errors: pd.DataFrame, failures: pd.DataFrame) -> None:
        self.errors, self.failures = errors, failures

    def _content(self) -> Content:
        return {"kind": "comparison", "parts": [self.errors, self.failures]}

    def _main_table(self) -> pd.DataFrame:
        return self.medians

    def _common(self, column: str) -> Any:
        """Group by size the replications that every working method completed."""
        done = self.errors.dropna()
        wide = done.pivot(index=["T", "M", "rep"], columns="method", values=column)
        return wide[done["method"].unique()].dropna().groupby(["T", "M"])

    @cached_property
    def medians(self) -> pd.DataFrame:
        """Each method's median error, over the replications that all completed."""
        return self._common("error").median()

    @cached_property
    def relative_mse(self) -> pd.DataFrame:
        """Each method's mean squared error, divided by that of the conditional mean."""
        return self._common("mse").mean() / self._common("best_mse").mean()

    def summary(self) -> display.Summary:
        """Give `medians`, `relative_mse` and the count of failures.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        tables = {
            "Median distance from the infeasible best forecast": self.medians,
            "Mean squared error relative to the infeasible best": self.relative_mse,
        }
        return display.summarize(
            [from_frame(t, title, ".3f") for title, t in tables.items() if len(t)],
            [failure_note(self.failures, len(self.errors))],
        )

    def plot(self, ax: plots.Axes | None = None) -> plots.Figure:
        """Plot each method's median error by size.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        new = plots.axes(ax)
        sizes = [f"{t}, {m}" for t, m in self.medians.index]
        for label, errors in self.medians.items():
            new.plot(sizes, errors.to_numpy(), "o-", ms=4, label=plots.plain(label))
        new.set(xlabel="T, M", ylim=(0, None))
        new.set_ylabel("median error on new rows")
        return plots.finish(new, "Distance from the infeasible best")


RESTORERS["comparison"] = lambda content: Comparison(*content["parts"])
