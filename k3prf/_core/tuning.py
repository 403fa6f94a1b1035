"""Choosing among candidates by cross-validation."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from k3prf._core.filter import run_filter
from k3prf._core.gram import Gram
from k3prf._core.pairs import Pairs
from k3prf._core.scaling import is_constant
from k3prf._runtime.types import Array, Mask, Rows

SCHEMES = ("halves", "rolling")
_ROLLING_FOLDS = 5
# Closer scores are ties, so that rounding never decides between candidates.
_TIE = 1e-10
# Folds are stricter about factors, so that the winner also fits on the whole sample.
_MARGIN = 1000
# Targets go in batches of about this many numbers, which stay in the cache.
_BATCH = 50_000
# Where each batch computes the kernels anew, batches are as large as is safe.
_LARGE_BATCH = 8_000_000


def splits(rows: Rows, horizon: int, scheme: str, fewest: int) -> list[tuple[slice, slice]]:
    """Return the training and the validation pairs of each fold."""
    n = len(rows)
    if scheme == "halves":
        first, second = slice(0, n // 2), slice(n // 2, n)
        folds = [(first, second), (second, first)]
    else:
        edges = np.unique(np.linspace(n // 2, n, _ROLLING_FOLDS + 1).astype(int))
        # Train only on targets that are known when the fold's first forecast is made.
        latest = rows[edges[:-1]] - max(horizon, 1)
        stops = np.searchsorted(rows, latest, side="right")
        folds = [
            (slice(0, stop), slice(edges[k], edges[k + 1])) for k, stop in enumerate(stops)
        ]
    if folds[0][0].stop < fewest:
        raise ValueError(
            f"Too few rows to tune: cv={scheme!r} trains on {folds[0][0].stop} of the "
            f"{n} pairs at horizon {horizon}, and needs {fewest}. Give more "
            "data, or fix the kernel's parameters and the number of factors."
        )
    return folds


def held_out_r2(
    forecast: Array, actual: Array, benchmark: Array, mask: Mask | None = None
) -> Array:
    """Return the paper's R²: against the mean of the training targets."""
    error = forecast - actual
    spread = actual - benchmark[..., None]
    if mask is not None:
        error = error * mask
        spread = spread * mask
    total = np.vecdot(spread, spread)
    return 1 - np.vecdot(error, error) / np.where(total > 0, total, np.nan)


def mean_score(folds: Iterable[Array]) -> Array:
    """Average ``(candidates..., targets)`` over the folds that can score the target."""
    scores = np.array(list(folds))
    candidate_axes = tuple(range(1, scores.ndim - 1))
    # A fold counts for a target if it scores any candidate; the others then stay NaN.
    useful = ~np.isnan(scores).all(axis=candidate_axes, keepdims=True)
    count = useful.sum(axis=0)
    return np.where(useful, scores, 0).sum(axis=0) / np.where(count, count, np.nan)


def best(scores: Array) -> Rows:
    """Return the first best of ``(candidates, targets)``; NaN never wins."""
    scores = np.where(np.isnan(scores), -np.inf, scores)
    return np.argmax(scores >= scores.max(axis=0) - _TIE, axis=0)


def _batch_size(gram: Gram, n_rows: int, n_factors: int) -> int:
    """Return how many targets to fit at once."""
    numbers = _BATCH if gram.held or gram.linear else _LARGE_BATCH // n_factors
    return max(32, numbers // (len(gram.kernels) * n_rows))


def _score_fold(gram: Gram, known: Pairs, held: Pairs, counts: Sequence[int]) -> Array:
    """Return one fold's held-out R²: ``(factor counts, kernels, targets)``."""
    inside = gram.product(known.rows)
    across = None if held.rows is known.rows else gram.product(known.rows, held.rows)
    score = np.empty((len(counts), len(gram.kernels), len(known.y)))
    size = _batch_size(gram, len(known.rows), max(counts))
    for start in range(0, len(known.y), size):
        batch = slice(start, start + size)
        y = known.y[batch]
        mask = None if known.mask is None else known.mask[batch]
        scored = None if held.mask is None else held.mask[batch]
        fit = run_filter(
            inside, y, known.proxies, max(counts), _MARGIN, known.controls, mask
        )
        # From a constant target every candidate forecasts the mean: a tie.
        learnt = y if mask is None else np.where(mask, y, np.nan)
        supported = fit.supported | is_constant(learnt, axis=1)
        for k, forecast in enumerate(fit.forecasts(across, held.controls)):
            if k + 1 in counts:
                r2 = held_out_r2(forecast, held.y[batch], fit.regression.mean, scored)
                score[counts.index(k + 1), :, batch] = np.where(supported[k], r2, np.nan)
    return score


def _folds_as_targets(pairs: Pairs, scheme: str, fewest: int) -> tuple[Pairs, Pairs]:
    """Make each fold of each sample a target, so that one pass over a kernel serves all."""
    count = 2 if scheme == "halves" else _ROLLING_FOLDS
    training = np.zeros((count, *pairs.y.shape), bool)  # (folds, targets, pairs)
    validation = np.zeros_like(training)
    for t, (mask, horizon) in enumerate(zip(pairs.mask, pairs.horizons, strict=True)):  # type: ignore[arg-type]
        own = np.flatnonzero(mask)
        folds = splits(pairs.rows[own], horizon, scheme, fewest)
        for k, (train, test) in enumerate(folds):
            training[k, t, own[train]] = True
            validation[k, t, own[test]] = True
        # Folds that a short sample lacks learn from all of it, and score nothing.
        training[len(folds) :, t] = mask
    y = np.tile(pairs.y, (count, 1))
    known = replace(pairs, y=y, mask=training.reshape(y.shape))
    held = replace(pairs, y=y, mask=validation.reshape(y.shape))
    return known, held


def score_filter(gram: Gram, pairs: Pairs, counts: Sequence[int], scheme: str) -> Array:
    """Return the mean held-out R²: ``(factor counts, kernels, targets)``.

    A candidate with more factors than a fold supports scores NaN.
    """
    n_controls = 0 if pairs.controls is None else len(pairs.controls)
    fewest = min(counts) + n_controls + 2  # a constant, and one degree of freedom
    if len(pairs.rows) > gram.tuning_rows:
        evenly_spaced = np.linspace(0, len(pairs.rows) - 1, gram.tuning_rows).astype(int)
        pairs = pairs.take(evenly_spaced)
    if pairs.mask is not None:
        known, held = _folds_as_targets(pairs, scheme, fewest)
        scores = _score_fold(gram, known, held, counts)
        n_folds = len(known.y) // len(pairs.y)
        return mean_score(np.split(scores, n_folds, axis=-1))
    return mean_score(
        _score_fold(gram, pairs.take(train), pairs.take(test), counts)
        for train, test in splits(pairs.rows, pairs.horizon, scheme, fewest)
    )
