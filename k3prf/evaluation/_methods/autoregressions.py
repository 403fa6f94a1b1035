"""Regressions on the target's own past."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from k3prf._core.direct import require_pairs
from k3prf._core.least_squares import linear_forecast, regress
from k3prf._runtime.checks import optional_count, whole_number
from k3prf._runtime.types import Array, Rows
from k3prf.evaluation._methods.components import window_components
from k3prf.evaluation._task import BuiltIn, Method, Problem, Task, Window


class Mean(Method):
    """The mean of the training targets."""

    def forecast(self, task: Task) -> Array:
        return task.y.mean(axis=0)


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

    def _solve(self, problem: Problem) -> Array:
        return self._fit(problem)[0]

    def _quantiles(self, problem: Problem, levels: Sequence[float]) -> Array:
        forecasts, spread = self._fit(problem)
        return forecasts + np.outer(list(map(NormalDist().inv_cdf, levels)), spread)

    def _fit(self, problem: Problem) -> tuple[Array, Array]:
        """Return the forecasts, and the standard errors of the regressions."""
        factors = self._factors(problem.window)

        def design(lags: Array, rows: Rows) -> Array:
            shared = np.broadcast_to(factors[:, rows], (len(lags), len(factors), len(rows)))
            return np.concatenate([shared, lags], axis=1)

        if self.lags is None:
            most = min(self.max_lags, len(problem.plain.rows) // 4)
            pairs = problem.pairs(most)
            require_pairs(pairs, len(factors) + most + 2)
            sums = regress(pairs.y, design(pairs.lags, pairs.rows)).residual_sums()
            n, sums = len(pairs.rows), sums[len(factors) :]
            bic = n * np.log(sums.clip(1e-300)) + np.log(n) * np.arange(most + 1)[:, None]
            orders = bic.argmin(axis=0)
        else:
            orders = np.full(len(problem.series), self.lags)
        out = np.empty((len(problem.new), len(orders)))
        spread = np.empty(len(orders))
        for order in np.unique(orders):
            part = problem.subset(orders == order)
            pairs = part.pairs(order)
            require_pairs(pairs, len(factors) + order + 2)
            old = design(pairs.lags, pairs.rows)
            new = design(part.new_lags(order), problem.new)
            fit, free = regress(pairs.y, old), len(pairs.rows) - old.shape[1] - 1
            out[:, orders == order] = linear_forecast(*fit.coefficients(), new).T
            spread[orders == order] = np.sqrt(np.vecdot(fit.resid, fit.resid) / free)
        return out, spread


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
