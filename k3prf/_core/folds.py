"""Errors on blocks of pairs that a fit has not seen."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from k3prf._core.pairs import Pairs
from k3prf._runtime.progress import with_progress
from k3prf._runtime.types import Array, Mask, Rows

FOLDS = 10


class Fold(NamedTuple):
    known: Pairs
    held: Pairs


def far_from(times: Rows, held: Pairs) -> Mask:
    """Flag the times whose pairs share no target, lag or date with a held-out block."""
    gap = held.horizon + held.lags.shape[1] + held.reach
    return (times < held.times.min() - gap) | (times > held.times.max() + gap)


def apart(pairs: Pairs, held: Pairs) -> Pairs:
    return pairs.take(np.flatnonzero(far_from(pairs.times, held)))


def make_folds(pairs: Pairs, last: int | None = None) -> list[Fold]:
    """Cut the pairs' dates, or only the `last` ones, into blocks to hold out in turn."""
    times = pairs.times
    dates = np.unique(times)
    if last is not None:
        dates = dates[-last:]
    folds = []
    for block in np.array_split(dates, min(FOLDS, len(dates))):
        held = pairs.take(np.flatnonzero((times >= block[0]) & (times <= block[-1])))
        folds.append(Fold(apart(pairs, held), held))
    return folds


def join_errors(folds: list[Fold], errors: Iterable[Array]) -> Array:
    """Return ``(2, targets, pairs)``: the folds' errors, and those of their means."""
    blocks = []
    for (known, held), ours in zip(folds, errors, strict=True):
        of_the_mean = held.y - known.y.mean(axis=1, keepdims=True)
        blocks.append(np.broadcast_arrays(ours, of_the_mean))
    # The blocks of a pooled panel are not runs of its rows.
    rows = np.concatenate([fold.held.rows for fold in folds])
    return np.concatenate(blocks, axis=-1).take(rows.argsort(), axis=-1)


def held_out_errors(
    pairs: Pairs, forecast: Callable[[Pairs, Pairs], Array], last: int | None = None
) -> Array:
    """Return ``(2, targets, pairs)``: errors on blocked folds, the model's and the mean's.

    ``forecast(known, held)`` must redo everything that looks at the target, tuning too.
    """
    folds = make_folds(pairs, last)
    errors = [
        held.y - forecast(known, held) for known, held in with_progress(folds, "fold")
    ]
    return join_errors(folds, errors)
