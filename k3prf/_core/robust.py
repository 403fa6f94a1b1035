"""Limits on values, so that a few outliers cannot decide a fit."""

import numpy as np

from k3prf._runtime.types import Array

_NORMAL_MAD = 1.4826  # a normal's standard deviation, over its median absolute deviation


def robust_range(y: Array, width: float, floor: float) -> tuple[Array, Array]:
    """Return the median ± `width` robust deviations, along the last axis.

    A series that rarely moves has no robust spread, and its moves are not all outliers.
    So the deviation is at least the standard one, divided by `floor`.
    """
    gaps = np.isnan(y).any()
    median = np.nanmedian if gaps else np.median
    std = np.nanstd if gaps else np.std
    centre = median(y, axis=-1, keepdims=True)
    robust = _NORMAL_MAD * median(np.abs(y - centre), axis=-1, keepdims=True)
    deviation = np.maximum(robust, std(y, axis=-1, keepdims=True) / floor)
    return centre - width * deviation, centre + width * deviation


def clip_targets(y: Array) -> Array:
    """Limit each target to three robust deviations."""
    return y.clip(*robust_range(y, width=3, floor=2))
