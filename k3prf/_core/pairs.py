"""Pairing each row of predictors with the target that it is to forecast."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from k3prf._runtime.types import Array, Mask, Rows

AGGREGATES = (None, "mean", "sum")


@dataclass(frozen=True)
class Pairs:
    """The training sample of several targets that share their rows."""

    horizon: int
    rows: Rows  # positions of x_t
    y: Array  # (targets, pairs): y_{t+h}
    lags: Array  # (targets, lags, pairs): y_t, y_{t-1}, ...
    proxies: Array | None = None  # (proxies, pairs): z_t
    reach: int = 0  # how much further back the lags go than their number

    def take(self, which: Rows | slice) -> Pairs:
        """Return some of the pairs."""
        proxies = None if self.proxies is None else self.proxies[:, which]
        y, lags = self.y[:, which], self.lags[..., which]
        return Pairs(self.horizon, self.rows[which], y, lags, proxies, self.reach)


def lead(series: Array, horizon: int, aggregate: str | None) -> Array:
    """Return what is to be forecast from each date; NaN where the data end first."""
    out = np.full(series.shape, np.nan)
    known = series.shape[-1] - horizon
    if known > 0 and aggregate is None:
        out[..., :known] = series[..., horizon:]
    elif known > 0:
        total = sliding_window_view(series[..., 1:], horizon, axis=-1).sum(axis=-1)
        out[..., :known] = total / horizon if aggregate == "mean" else total
    return out


def lagged(series: Array, lags: int, rows: Rows) -> Array:
    """Return y_t, ..., y_{t-lags+1} at `rows`; NaN before the data begin."""
    places = rows - np.arange(lags)[:, None]
    return np.where(places >= 0, series[:, np.maximum(places, 0)], np.nan)


def make_pairs(
    series: Array,
    usable: Mask,
    horizon: int,
    lags: int = 0,
    aggregate: str | None = None,
    proxies: Array | None = None,
) -> Pairs:
    """Pair the `usable` rows with ``(targets, dates)``, leaving out pairs with a gap.

    Gaps are removed after the shift, so that they never change the horizon.
    """
    rows = np.flatnonzero(usable)
    y = lead(series, horizon, aggregate).take(rows, axis=1)
    past = lagged(series, lags, rows)
    gaps = np.isnan(y).any(axis=0) | np.isnan(past).any(axis=(0, 1))
    if proxies is not None:
        proxies = proxies[:, rows]
        gaps |= np.isnan(proxies).any(axis=0)
        proxies = proxies.compress(~gaps, axis=1)
    # `compress` keeps time contiguous; a mask on the last axis would transpose it.
    y, past = y.compress(~gaps, axis=-1), past.compress(~gaps, axis=-1)
    return Pairs(horizon, rows[~gaps], y, past, proxies)
