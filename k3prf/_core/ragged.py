"""A ragged panel: scaled against outliers, and each series continued by its own AR."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from k3prf._core.combination import robust_range
from k3prf._runtime.types import Array, Rows

_LAGS = 3
_OUTLIER = 5  # robust standard deviations, beyond which a value is cut for estimation
_LONGEST = 24  # rows that a series is continued for before it counts as ended


@dataclass(frozen=True)
class Extender:
    """Each series' mean, scale and autoregression."""

    mean: Array
    scale: Array
    slopes: Array  # (lags, series)

    @classmethod
    def learn(cls, x: Array) -> Extender:
        x = x.T.clip(*robust_range(x.T, _OUTLIER, 4)).T
        mean, scale = np.nanmean(x, axis=0), np.nanstd(x, axis=0)
        z = ((x - mean) / scale).T
        runs = np.stack(
            [z[:, _LAGS - k : z.shape[1] - k] for k in range(_LAGS + 1)], axis=1
        )
        runs = np.where(np.isnan(runs).any(axis=1, keepdims=True), 0, runs)
        moments = runs @ runs.swapaxes(1, 2)
        # One row's worth of shrinkage keeps a very short series solvable.
        slopes = np.linalg.solve(moments[:, 1:, 1:] + np.eye(_LAGS), moments[:, 1:, :1])
        return cls(mean, scale, slopes[..., 0].T)

    def _filled(self, z: Array) -> Array:
        """Fill ``(..., rows, series)`` in place, each gap from the rows before it."""
        np.nan_to_num(z[..., :_LAGS, :], copy=False)
        for t in np.flatnonzero(np.isnan(z).any(axis=(*range(z.ndim - 2), -1))):
            guess = (z[..., t - _LAGS : t, :][..., ::-1, :] * self.slopes).sum(axis=-2)
            np.copyto(z[..., t, :], guess, where=np.isnan(z[..., t, :]))
        return z

    def complete(self, x: Array) -> Array:
        """Return standardized rows without gaps."""
        return self._filled((x - self.mean) / self.scale)

    def windows(self, x: Array, end: int, span: int, past: Rows | None = None) -> Array:
        """Return ``(windows, span, series)``: the completed rows up to row `end`.

        `end` may lie beyond `x`. With `past`, the windows end at those rows instead, but
        lack the same values as the one at `end` does.
        """
        back = span + _LONGEST + max(0, end + 1 - len(x))
        z = np.pad(
            (x - self.mean) / self.scale, ((back, back), (0, 0)), constant_values=np.nan
        )
        rows = np.arange(1, back + 1)
        own = z[end + rows]
        found = own[None] if past is None else z[past[:, None] + rows]
        return self._filled(np.where(np.isnan(own), np.nan, found))[:, -span:]
