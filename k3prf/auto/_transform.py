"""Telling from a window of data whether a series needs differencing, and how."""

from dataclasses import dataclass

import numpy as np

from k3prf._core.persistence import mean_of_known, roughness, trends
from k3prf._runtime.types import Array, Mask

TRANSFORMS = ("auto", None, "diff", "log-diff")
_NEAR_ZERO = 1 / 6  # of the highest tenth
_CLEARLY = 0.8


@dataclass(frozen=True)
class Transform:
    """What is done to each of ``(series, dates)``."""

    diff: Mask
    log: Mask

    @classmethod
    def named(cls, name: str | None, count: int) -> "Transform":
        return cls(np.full(count, name is not None), np.full(count, name == "log-diff"))

    def name(self, series: int) -> str | None:
        if self.log[series]:
            return "log-diff"
        return "diff" if self.diff[series] else None

    def levels(self, series: Array) -> Array:
        """Take the logarithms; a value that has none becomes NaN."""
        if not self.log.any():
            return series
        levels = series.copy()
        positive = np.where(series[self.log] > 0, series[self.log], np.nan)
        levels[self.log] = np.log(positive)
        return levels

    def changes(self, series: Array) -> Array:
        """Take the logarithms, and then the differences."""
        levels = self.levels(series)
        return np.where(self.diff[:, None], np.diff(levels, prepend=np.nan), levels)

    def undo(self, levels: Array) -> Array:
        """Undo `levels`."""
        series = levels.copy()
        series[self.log] = np.exp(levels[self.log])
        return series


def keeps_away_from_zero(series: Array) -> Mask:
    """Whether each series stays well above zero, beside its own high values."""
    lowest = np.nanmin(series, axis=1)
    return lowest > _NEAR_ZERO * np.nanquantile(series, 0.9, axis=1)


def _moves_by_shares(positive: Array) -> Mask:
    """Whether the changes of each series are in proportion to its level.

    Without a trend that must be clear, and the series must keep away from zero.
    """
    logs = np.log(positive)
    # Under Laplace changes the likelihood falls with the mean absolute change. That of
    # the logs comes back to the series' units through its geometric mean.
    in_logs = mean_of_known(np.abs(np.diff(logs))) * np.exp(mean_of_known(logs))
    in_levels = mean_of_known(np.abs(np.diff(positive)))
    likelier = (in_logs < in_levels)[:, 0]
    clearly = (in_logs < _CLEARLY * in_levels)[:, 0] & keeps_away_from_zero(positive)
    # A few steps, as of a policy rate, cannot show it.
    clearly &= (np.diff(positive) == 0).mean(axis=1) < 0.5
    return (likelier & trends(logs)) | clearly


def choose_transform(adjusted: Array, limit: float, series: Array) -> Transform:
    """Difference what has a `roughness` below `limit`, in logs if it moves by shares.

    That is judged on the `series` once they are `adjusted` for their seasons.
    """
    diff = roughness(adjusted) < limit
    log = diff & ~((series <= 0) | (adjusted <= 0)).any(axis=1)
    if log.any():
        log[log] = _moves_by_shares(adjusted[log])
    return Transform(diff, log)
