"""Regressions on the target's own past."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from k3prf._core.least_squares import linear_forecast, regress
from k3prf._core.pairs import require_pairs
from k3prf._runtime.checks import optional_count, whole_number
from k3prf._runtime.types import Array, Mask, Rows
from k3prf.evaluation._methods.components import window_components
from k3prf.evaluation._task import BuiltIn, Method, Task
from k3prf.evaluation._window import Problem, Window


class Mean(Method):
    """The mean of the training targets."""

    def forecast(self, task: Task) -> Array:
        return task.y.mean(axis=0)


class _Regression(NamedTuple):
    """The regressions of the targets that have the same number of lags."""

    targets: Mask
    lags: int
    intercept: Array
    slopes: Array
    standard_error: Array


@dataclass(frozen=True)
class AR(BuiltIn):
    """A direct autoregression for each horizon: ``"ar"``. Its quantiles are normal.

    Parameters
    ----------
    lags : int, optional
        By default BIC chooses it on a common sample, for each target and horizon.
    max_lags : int, default 8
        The most lags that BIC considers, and at most a quarter of the pairs.
    """

    lags: int | None = None
    max_lags: int = 8

    def __post_init__(self) -> None:
        optional_count(self.lags, "lags", 0)
        whole_number(self.max_lags, "max_lags", 1)

    def _factors(self, window: Window) -> Array:
        return np.empty((0, len(window.x)))

    def _regressors(self, window: Window, lags: Array, rows: Rows) -> Array:
        """Return any factors, then the lags: ``(targets, regressors, rows)``."""
        factors = self._factors(window)[:, rows]
        for_each_target = np.broadcast_to(factors, (len(lags), *factors.shape))
        return np.concatenate([for_each_target, lags], axis=1)

    def _orders(self, problem: Problem) -> Rows:
        """Return each target's number of lags."""
        if self.lags is not None:
            return np.full(len(problem.series), self.lags)
        most = min(self.max_lags, len(problem.plain.rows) // 4)
        pairs = problem.pairs(most)
        regressors = self._regressors(problem.window, pairs.lags, pairs.rows)
        require_pairs(pairs, regressors.shape[1] + 2)
        # BIC = n log(residual sum of squares) + p log(n), for p = 0, ..., most.
        sums = regress(pairs.y, regressors).residual_sums()[-(most + 1) :]
        n, p = len(pairs.rows), np.arange(most + 1)[:, None]
        return (n * np.log(sums.clip(1e-300)) + p * np.log(n)).argmin(axis=0)

    def _fit(self, problem: Problem) -> list[_Regression]:
        orders = self._orders(problem)
        regressions = []
        for order in np.unique(orders):
            targets = orders == order
            pairs = problem.subset(targets).pairs(order)
            regressors = self._regressors(problem.window, pairs.lags, pairs.rows)
            require_pairs(pairs, regressors.shape[1] + 2)
            fit = regress(pairs.y, regressors)
            freedom = len(pairs.rows) - regressors.shape[1] - 1
            error = np.sqrt(np.vecdot(fit.resid, fit.resid) / freedom)
            regressions.append(_Regression(targets, order, *fit.coefficients(), error))
        return regressions

    def _regressions(self, problem: Problem) -> list[_Regression]:
        return problem.fitted(self, lambda: self._fit(problem))

    def _solve(self, problem: Problem) -> Array:
        forecasts = np.empty((len(problem.series), len(problem.new)))
        for fit in self._regressions(problem):
            lags = problem.new_lags(fit.lags, fit.targets)
            regressors = self._regressors(problem.window, lags, problem.new)
            forecasts[fit.targets] = linear_forecast(fit.intercept, fit.slopes, regressors)
        return forecasts.T

    def _quantiles(self, problem: Problem, levels: Sequence[float]) -> Array:
        errors = np.empty(len(problem.series))
        for fit in self._regressions(problem):
            errors[fit.targets] = fit.standard_error
        normal = [NormalDist().inv_cdf(level) for level in levels]
        return self._solve(problem) + np.outer(normal, errors)


@dataclass(frozen=True)
class DiffusionIndex(AR):
    """Regression on principal components and the target's lags: ``"di"``.

    Parameters
    ----------
    lags, max_lags
        As in `AR`.
    n_factors : int, optional
        As in `PCA`.
    """

    n_factors: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        optional_count(self.n_factors, "n_factors", 1)

    def _factors(self, window: Window) -> Array:
        return window_components(window, self.n_factors)
