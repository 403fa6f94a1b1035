"""The distribution of a new error, from past ones along the last axis."""

from statistics import NormalDist
from typing import Any

import numpy as np

from k3prf._runtime.types import Array


def normal_quantile(alpha: float) -> float:
    return -NormalDist().inv_cdf(alpha / 2)


def half_width(errors: Array, alpha: float) -> Any:
    """Return the size that a new error exceeds with probability `alpha`."""
    sizes, n = np.sort(np.abs(errors)), errors.shape[-1]
    # Counting the new error among the old ones is what makes the rank exact.
    rank = max(1, int(np.ceil((n + 1) * (1 - alpha) - 1e-9)))
    if rank <= n:
        return sizes[..., rank - 1]
    normal = normal_quantile(alpha) * np.sqrt(np.mean(sizes**2, axis=-1))
    return np.maximum(sizes[..., -1], normal)


def symmetric_quantile(errors: Array, q: float) -> Any:
    return np.sign(q - 0.5) * half_width(errors, 2 * min(q, 1 - q))


def symmetric_cdf(errors: Array, value: float) -> float:
    """Invert `symmetric_quantile`."""
    sizes, size = np.abs(errors), abs(value) * (1 + np.sign(value) * 1e-12)
    beyond = 1 - (sizes <= size).sum() / (len(sizes) + 1)
    if size >= sizes.max():
        spread = np.sqrt(np.mean(sizes**2)) or 1e-300
        beyond = min(beyond, 2 * NormalDist().cdf(-size / spread))
    return float(1 - beyond / 2 if value > 0 else beyond / 2)


def _tails(ordered: Array) -> tuple[Array, Array]:
    """Return the scales of exponential tails: the mean excess in each outer tenth."""
    k = max(1, ordered.shape[-1] // 10)
    lower = ordered[..., k] - ordered[..., :k].mean(axis=-1)
    return lower, ordered[..., -k:].mean(axis=-1) - ordered[..., -k - 1]


def skewed_quantile(errors: Array, q: float) -> Any:
    """Join the ordered errors, the k-th of n at k / (n + 1), and add exponential tails."""
    ordered, n = np.sort(errors), errors.shape[-1]
    lower, upper = _tails(ordered)
    outside = lower * np.log(min(1, q * (n + 1))) - upper * np.log(
        min(1, (1 - q) * (n + 1))
    )
    return np.quantile(ordered, q, axis=-1, method="weibull") + outside


def skewed_cdf(errors: Array, value: float) -> float:
    """Invert `skewed_quantile`."""
    ordered, n = np.sort(errors), len(errors)
    lower, upper = np.maximum(_tails(ordered), 1e-12 * np.ptp(ordered) + 1e-100)
    if value < ordered[0]:
        return float(np.exp((value - ordered[0]) / lower) / (n + 1))
    if value > ordered[-1]:
        return float(1 - np.exp((ordered[-1] - value) / upper) / (n + 1))
    return float(np.interp(value, ordered, np.arange(1, n + 1) / (n + 1)))
