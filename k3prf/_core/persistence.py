"""Telling from a window of data whether a series needs differencing, and how."""

from typing import NamedTuple

import numpy as np

from k3prf._runtime.types import Array, Mask

TRANSFORMS = ("auto", None, "diff", "log-diff")
# The `roughness` of an AR(1) with a coefficient of 0.9.
PERSISTENT = np.sqrt(2 - 2 * 0.9)
# Spreads and the like predict best as they are; only smoother predictors are levels.
SMOOTH = 0.12
_TRENDING = 0.8


def _mean(values: Array) -> Array:
    """Average the last axis over what is not missing; NaN if all is."""
    count = (~np.isnan(values)).sum(axis=-1, keepdims=True)
    return np.nansum(values, axis=-1, keepdims=True) / np.where(count, count, np.nan)


def roughness(series: Array) -> Array:
    """Return the size of changes over the spread; absolute values resist outliers."""
    spread = _mean(np.abs(series - _mean(series)))
    return (_mean(np.abs(np.diff(series))) / np.where(spread > 0, spread, np.nan))[..., 0]


class Transform(NamedTuple):
    """What is done to each of ``(series, dates)``."""

    diff: Mask
    log: Mask

    def levels(self, series: Array) -> Array:
        """Take the logarithms; a value that has none becomes NaN."""
        if not self.log.any():
            return series
        out, logged = series.copy(), series[self.log]
        out[self.log] = np.log(np.where(logged > 0, logged, np.nan))
        return out

    def changes(self, series: Array) -> Array:
        levels = self.levels(series)
        return np.where(self.diff[:, None], np.diff(levels, prepend=np.nan), levels)

    def undo(self, values: Array) -> Array:
        out = values.copy()
        out[self.log] = np.exp(values[self.log])
        return out


def trends(series: Array) -> Mask:
    """Whether each series is closely correlated with time."""
    time = np.where(np.isnan(series), np.nan, np.arange(series.shape[-1]))
    a, b = time - _mean(time), series - _mean(series)
    return (_mean(a * b) ** 2 > _TRENDING**2 * _mean(a**2) * _mean(b**2))[..., 0]


def choose(
    series: Array, asked: str | None = "auto", limit: float = PERSISTENT
) -> Transform:
    """Difference what is smoother than `limit`, in logs if it trends by shares."""
    if asked != "auto":
        return Transform(
            *np.outer([asked is not None, asked == "log-diff"], np.ones(len(series), bool))
        )
    diff = roughness(series) < limit
    log = diff & ~(series <= 0).any(axis=1)
    if log.any():
        y, logs = series[log], np.log(series[log])
        # Compare the likelihoods of Laplace changes, in logs and in levels.
        by_shares = _mean(np.abs(np.diff(logs))) * np.exp(_mean(logs))
        log[log] = (by_shares < _mean(np.abs(np.diff(y))))[:, 0] & trends(logs)
    return Transform(diff, log)
