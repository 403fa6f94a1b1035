"""Comparisons of forecasts."""

from itertools import permutations

import numpy as np
import pandas as pd

from k3prf._runtime.checks import between
from k3prf._runtime.types import Array
from k3prf.evaluation._record import LOSSES


def win_shares(r2: pd.DataFrame, tolerance: float) -> pd.Series:
    """Return the percentage of rows in which each column is best, or nearly so."""
    if tolerance != 0:
        between(tolerance, "tolerance, in percent, unless it is 0,", 0, np.inf)
    r2 = r2.dropna(how="all")
    best = r2.max(axis=1)
    # The paper's best × (1 - tolerance) would exclude the best itself if it is negative.
    enough = best - best.abs() * tolerance / 100
    return 100 * r2.ge(enough - 1e-12, axis=0).mean()  # rounding must not break a tie


def _waves(series: Array, horizon: int) -> Array:
    """Project ``(..., dates)`` on a constant and on the slowest cosines.

    With a zero mean, the projections are about independent and alike, whatever the
    serial dependence (Lazarus, Lewis, Stock and Watson 2018).
    """
    n = series.shape[-1]
    count = max(1, int(min(0.4 * n ** (2 / 3), n / (2 * horizon))))
    basis = np.cos(np.pi * np.outer(np.arange(n) + 0.5, np.arange(count + 1)) / n)
    return series @ (basis / np.linalg.norm(basis, axis=0))


def _mean_test(differences: Array, horizon: int) -> tuple[float, float]:
    """Return the t statistic of a mean, and the chance of a larger one."""
    from scipy.special import stdtr  # slow to import

    if len(differences) <= 2 * horizon or not np.ptp(differences):
        return np.nan, np.nan
    mean, *others = _waves(differences, horizon)
    statistic = mean / np.sqrt(np.mean(np.square(others)))
    return statistic, stdtr(len(others), -statistic)


def _alike(first: Array, second: Array) -> bool:
    """Whether two series differ by no more than rounding."""
    return bool(np.linalg.norm(first - second) <= 1e-7 * np.linalg.norm(first))


def accuracy_tests(
    first: Array, second: Array, horizon: int, loss: str = "squared"
) -> list[float]:
    """Return the count, the ratio of losses, and the two tests on two series of errors."""
    ours, theirs = map(LOSSES[loss], (first, second))
    ratio = float(ours.sum() / theirs.sum()) if second.any() else np.nan
    if _alike(first, second):
        return [len(first), ratio, *[np.nan] * 4]
    statistic, above = _mean_test(ours - theirs, horizon)
    # Clark and West's adjustment is for squared errors only.
    nested = (np.nan, np.nan)
    if loss == "squared":
        nested = _mean_test(theirs - ours + (first - second) ** 2, horizon)
    return [len(first), ratio, statistic, 2 * min(above, 1 - above), *nested]


def confidence_pvalues(losses: Array, horizon: int, reps: int, seed: int) -> Array:
    """Return the model confidence set's p-value for each row of `losses`.

    Each round tests the largest t statistic among pairs, and removes the loser. If the
    methods are equal, the constant is no different from any other mix of the `_waves`,
    so random mixes give the statistic's distribution, however few the dates.
    """
    if losses.shape[1] <= 2 * horizon:
        return np.full(len(losses), np.nan)
    # Methods with the same losses cannot be told apart, and share one p-value.
    twin = [next(k for k, b in enumerate(losses) if _alike(a, b)) for a in losses]
    waves, left = _waves(losses, horizon), sorted(set(twin))
    mixes = np.random.default_rng(seed).standard_normal((reps, waves.shape[1]))
    mixes /= np.linalg.norm(mixes, axis=1, keepdims=True)
    pvalues, highest = np.ones(len(losses)), 0.0
    while len(left) > 1:
        pairs = list(permutations(left, 2))
        gaps = np.array([waves[i] - waves[j] for i, j in pairs])
        # A t statistic rises with the first entry of the gap scaled to length one.
        gaps /= np.linalg.norm(gaps, axis=1, keepdims=True).clip(1e-300)
        worst = int(gaps[:, 0].argmax())
        larger = (mixes @ gaps.T).max(axis=1) >= gaps[worst, 0]
        highest = max(highest, (1 + larger.sum()) / (1 + reps))
        pvalues[pairs[worst][0]] = highest
        left.remove(pairs[worst][0])
    return pvalues[twin]
