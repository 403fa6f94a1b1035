"""Comparisons of forecasts."""

import numpy as np
import pandas as pd

from k3prf._runtime.checks import between, optional
from k3prf._runtime.types import Array


def win_shares(r2: pd.DataFrame, tolerance: float) -> pd.Series:
    """Return the percentage of rows in which each column is best, or nearly so."""
    if tolerance != 0:
        between(tolerance, "tolerance, in percent, unless it is 0,", 0, np.inf)
    r2 = r2.dropna(how="all")
    best = r2.max(axis=1)
    # The paper's best × (1 - tolerance) would exclude the best itself if it is negative.
    enough = best - best.abs() * tolerance / 100
    return 100 * r2.ge(enough - 1e-12, axis=0).mean()  # rounding must not break a tie


def _mean_test(differences: Array, horizon: int) -> tuple[float, float]:
    """Test for a zero mean, with Newey-West variance and the small-sample correction."""
    from statsmodels.tsa.stattools import diebold_mariano_test

    if len(differences) <= 2 * horizon or not np.ptp(differences):
        return np.nan, np.nan
    zeros = np.zeros(len(differences))
    test = diebold_mariano_test(
        zeros,
        differences,
        zeros,
        criterion=lambda _, loss: loss,
        harvey_adj=True,
        horizon=horizon,
    )
    return test.statistic, test.pvalue


def accuracy_tests(first: Array, second: Array, horizon: int) -> list[float]:
    """Return the count, the MSE ratio, and the two tests on two series of errors."""
    diebold_mariano = _mean_test(first**2 - second**2, horizon)
    statistic, both = _mean_test(second**2 - first**2 + (first - second) ** 2, horizon)
    one_sided = both / 2 if statistic > 0 else 1 - both / 2
    ratio = float(first @ first / (second @ second)) if second.any() else np.nan
    return [len(first), ratio, *diebold_mariano, statistic, one_sided]


def confidence_pvalues(losses: Array, horizon: int, reps: int, seed: int) -> Array:
    """Return the model confidence set's p-value for each row of `losses`."""
    bootstrap = optional("arch.bootstrap", "mcs")
    n = losses.shape[1]
    if n <= 2 * horizon:
        return np.full(len(losses), np.nan)
    # Methods with the same losses cannot be told apart, and share one p-value.
    scaled = np.round(losses / (losses.mean() or 1), 10)
    distinct, places = np.unique(scaled, axis=0, return_inverse=True)
    if len(distinct) == 1:
        return np.ones(len(losses))
    block = max(horizon, round(np.sqrt(n)))
    test = bootstrap.MCS(distinct.T, 0.1, reps, block, seed=np.random.default_rng(seed))
    test.compute()
    return test.pvalues.sort_index().to_numpy()[places.ravel(), 0]
