"""Inference that allows for factors built from the target."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from k3prf._core import rotation
from k3prf._core.direct import DirectFit, fit_direct, require_pairs
from k3prf._core.filter import paper_scaling
from k3prf._core.gram import Gram
from k3prf._core.pairs import Pairs, stack
from k3prf._runtime.progress import with_progress
from k3prf._runtime.types import Array, Rows

FOLDS = 10


def apart(pairs: Pairs, held: Pairs) -> Pairs:
    """Return the pairs that share no target, lag or date with a held-out block."""
    gap = held.horizon + held.lags.shape[1] + held.reach
    far = (pairs.rows < held.rows[0] - gap) | (pairs.rows > held.rows[-1] + gap)
    return pairs.take(np.flatnonzero(far))


def _folds(pairs: Pairs, last: int | None = None) -> list[tuple[Pairs, Pairs]]:
    rows = np.arange(len(pairs.rows))[-(last or 0) :]
    blocks = map(pairs.take, np.array_split(rows, min(FOLDS, len(rows))))
    return [(apart(pairs, held), held) for held in blocks]


def _beside_the_means(folds: list[tuple[Pairs, Pairs]], errors: Iterable[Array]) -> Array:
    naive = (held.y - known.y.mean(axis=1, keepdims=True) for known, held in folds)
    return np.concatenate(list(map(np.broadcast_arrays, errors, naive)), axis=-1)


def held_out_errors(
    pairs: Pairs, forecast: Callable[[Pairs, Pairs], Array], last: int | None = None
) -> Array:
    """Return ``(2, targets, pairs)``: errors on blocked folds, the model's and the mean's.

    ``forecast(known, held)`` must redo everything that looks at the target, tuning too.
    With `last`, only that many of the latest pairs are held out.
    """
    folds = _folds(pairs, last)
    errors = (
        held.y - forecast(known, held) for known, held in with_progress(folds, "fold")
    )
    return _beside_the_means(folds, errors)


def fit_together(
    gram: Gram,
    whole: Sequence[Pairs],
    folded: Sequence[Pairs],
    counts: tuple[int, ...],
    cv: str,
) -> tuple[list[DirectFit], list[Array]]:
    """Return the fits of `whole`, and the `held_out_errors` of `folded`; one target each.

    All are columns of the same products, so one visit to a kernel serves them all.
    """
    folds = list(map(_folds, folded))
    samples = [
        *whole,
        *(pairs for pairs, own in zip(folded, folds, strict=True) for _ in own),
    ]
    learnt = [*whole, *(known for own in folds for known, _ in own)]
    for pairs in learnt:
        require_pairs(pairs, min(counts) + pairs.linear.shape[1] + 2)
    stacked: Any = stack(samples, [pairs.rows for pairs in learnt])
    fit = fit_direct(gram, stacked, counts, cv)
    resid = iter(fit.resid[len(whole) :, None])
    errors = [
        _beside_the_means(
            own, [next(resid)[:, fit.rows.searchsorted(held.rows)] for _, held in own]
        )
        for own in folds
    ]
    return [fit.one(k, stacked.mask[k]) for k in range(len(whole))], errors


def circular_blocks(n: int, length: int, rng: np.random.Generator) -> Rows:
    """Draw `n` positions in blocks that wrap around the end."""
    starts = rng.integers(n, size=(-(-n // length), 1))
    return ((starts + np.arange(length)) % n).ravel()[:n]


def aligned_draws(
    gram: Gram, pairs: Pairs, reference: Array, samples: Iterator[Rows]
) -> Iterator[tuple[Array, Array]]:
    """Yield each usable resample's coefficients, and its weights on the original pairs.

    The coefficients are those of its factors once rotated onto `reference`.
    """
    for picked in samples:
        fit = fit_direct(gram, pairs.take(picked), (reference.shape[1],), "halves")
        if not fit.valid.all():
            continue
        proxies, weights = fit.proxies[:, 0], fit.weights[0]
        try:
            mix, slopes = paper_scaling(proxies, fit.products[:, 0], weights)
            factors = (mix @ gram.product(fit.rows, pairs.rows)(proxies)[0]).T
            matrix = rotation.onto(factors, reference)
        except ValueError:
            continue
        params = np.r_[fit.intercept, slopes]
        aligned = rotation.rotate(factors, params, matrix, reference.mean(axis=0))[1]
        if fit.control_slopes is not None:
            aligned = np.r_[aligned, fit.control_slopes[0]]
        yield aligned, np.bincount(picked, weights, len(pairs.rows)).astype(float)
