"""Inference that allows for factors built from the target."""

from collections.abc import Callable, Iterator

import numpy as np

from k3prf._core import rotation
from k3prf._core.direct import fit_direct
from k3prf._core.filter import paper_scaling
from k3prf._core.gram import Gram
from k3prf._core.pairs import Pairs
from k3prf._runtime.types import Array, Rows

FOLDS = 10


def apart(pairs: Pairs, held: Pairs) -> Pairs:
    """Return the pairs that share no target, lag or date with a held-out block."""
    gap = held.horizon + held.lags.shape[1] + held.reach
    far = (pairs.rows < held.rows[0] - gap) | (pairs.rows > held.rows[-1] + gap)
    return pairs.take(np.flatnonzero(far))


def held_out_errors(pairs: Pairs, forecast: Callable[[Pairs, Pairs], Array]) -> Array:
    """Return ``(2, targets, pairs)``: errors on blocked folds, the model's and the mean's.

    ``forecast(known, held)`` must redo everything that looks at the target, tuning too.
    """
    errors, n = [], len(pairs.rows)
    for block in np.array_split(np.arange(n), min(FOLDS, n)):
        held = pairs.take(block)
        known = apart(pairs, held)
        means = known.y.mean(axis=1, keepdims=True)
        errors.append([held.y - forecast(known, held), held.y - means])
    return np.concatenate(errors, axis=-1)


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
        yield aligned, np.bincount(picked, weights, len(pairs.rows)).astype(float)
