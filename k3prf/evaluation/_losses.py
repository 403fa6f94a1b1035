"""Losses, and their averages over the dates that methods share.

Arrays have the dates on their last axis, and NaN where there is nothing to score.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from k3prf._runtime.checks import one_of
from k3prf._runtime.types import Array

POINT_LOSSES: dict[str, Callable[[Any], Any]] = {"squared": np.square, "absolute": np.abs}
LOSSES = (*POINT_LOSSES, "pinball")


def point_loss(loss: str) -> Callable[[Any], Any]:
    """Return the named loss of point forecasts, as a function of their errors."""
    if loss == "pinball":
        raise ValueError(
            'loss="pinball" is for quantiles, but this scores point forecasts. Use '
            '"squared" or "absolute" here. For quantiles, call `pinball`, or give '
            'loss="pinball" to `compare` or `confidence_set`.'
        )
    return POINT_LOSSES[one_of(loss, "loss", POINT_LOSSES)]


def on_common_dates(values: Array) -> Array:
    """Blank the dates of ``(methods, ..., dates)`` that any working method lacks."""
    gaps = np.isnan(values)
    working = ~gaps.all(axis=-1, keepdims=True)
    lost = (gaps & working).any(axis=0)
    return np.where(lost, np.nan, values)


def ratio(top: Array, bottom: Array) -> Array:
    """Divide by a loss or a count; the ratio is NaN where that is zero."""
    return top / np.where(bottom > 0, bottom, np.nan)


def mean_over_dates(values: Array) -> Array:
    count = (~np.isnan(values)).sum(axis=-1)
    return ratio(np.nansum(values, axis=-1), count)


def loss_ratio(ours: Array, theirs: Array) -> Array:
    """Return one total loss over another, on the dates that have both."""
    shared = ~np.isnan(ours + theirs)
    our_total = np.where(shared, ours, 0).sum(axis=-1)
    their_total = np.where(shared, theirs, 0).sum(axis=-1)
    return ratio(our_total, their_total)
