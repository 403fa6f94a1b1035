"""Choosing among candidates by cross-validation."""

from collections.abc import Iterable, Sequence

import numpy as np

from k3prf._core.filter import run_filter
from k3prf._core.gram import Gram
from k3prf._core.pairs import Pairs
from k3prf._core.scaling import is_constant
from k3prf._runtime.types import Array, Rows

SCHEMES = ("halves", "rolling")
_ROLLING_FOLDS = 5
# Closer scores are ties, so that rounding never decides between candidates.
_TIE = 1e-10
# Folds are stricter about factors, so that the winner also fits on the whole sample.
_MARGIN = 1000
# Targets go in batches of about this many numbers, which stay in the cache.
_BATCH = 150_000


def splits(pairs: Pairs, scheme: str, fewest: int) -> list[tuple[slice, slice]]:
    """Return the training and the validation pairs of each fold."""
    n = len(pairs.rows)
    if scheme == "halves":
        first, second = slice(0, n // 2), slice(n // 2, n)
        folds = [(first, second), (second, first)]
    else:
        edges = np.unique(np.linspace(n // 2, n, _ROLLING_FOLDS + 1).astype(int))
        # Train only on targets that are known when the fold's first forecast is made.
        latest = pairs.rows[edges[:-1]] - max(pairs.horizon, 1)
        stops = np.searchsorted(pairs.rows, latest, side="right")
        folds = [
            (slice(0, stop), slice(edges[k], edges[k + 1])) for k, stop in enumerate(stops)
        ]
    if folds[0][0].stop < fewest:
        raise ValueError(
            f"Too few rows to tune: cv={scheme!r} trains on {folds[0][0].stop} of the "
            f"{n} pairs at horizon {pairs.horizon}, and needs {fewest}. Give more "
            "data, or fix the kernel's parameters and the number of factors."
        )
    return folds


def held_out_r2(forecast: Array, actual: Array, benchmark: Array) -> Array:
    """Return the paper's R²: against the mean of the training targets."""
    error, spread = forecast - actual, actual - benchmark[..., None]
    total = np.vecdot(spread, spread)
    return 1 - np.vecdot(error, error) / np.where(total > 0, total, np.nan)


def mean_score(folds: Iterable[Array]) -> Array:
    """Average ``(candidates..., targets)`` over the folds that can score the target."""
    scores = np.array(list(folds))
    candidates = tuple(range(1, scores.ndim - 1))
    useful = ~np.isnan(scores).all(axis=candidates, keepdims=True)
    count = useful.sum(axis=0)
    return np.where(useful, scores, 0).sum(axis=0) / np.where(count, count, np.nan)


def best(scores: Array) -> Rows:
    """Return the first best of ``(candidates, targets)``; NaN never wins."""
    scores = np.where(np.isnan(scores), -np.inf, scores)
    return np.argmax(scores >= scores.max(axis=0) - _TIE, axis=0)


def score_filter(gram: Gram, pairs: Pairs, counts: Sequence[int], scheme: str) -> Array:
    """Return the mean held-out R²: ``(factor counts, kernels, targets)``.

    A candidate with more factors than a fold supports scores NaN.
    """
    scores = []
    for train, test in splits(pairs, scheme, min(counts) + 2):
        known, held = pairs.take(train), pairs.take(test)
        inside, across = gram.product(known.rows), gram.product(known.rows, held.rows)
        score = np.empty((len(counts), len(gram.kernels), len(pairs.y)))
        size = max(32, _BATCH // (len(gram.kernels) * len(known.rows)))
        for start in range(0, len(pairs.y), size):
            batch = slice(start, start + size)
            fit = run_filter(inside, known.y[batch], known.proxies, max(counts), _MARGIN)
            # From a constant target every candidate forecasts the mean: a tie.
            supported = fit.supported | is_constant(known.y[batch], axis=1)
            for k, forecast in enumerate(fit.forecasts(across)):
                if k + 1 in counts:
                    r2 = held_out_r2(forecast, held.y[batch], fit.regression.mean)
                    row = counts.index(k + 1)
                    score[row, :, batch] = np.where(supported[k], r2, np.nan)
        scores.append(score)
    return mean_score(scores)
