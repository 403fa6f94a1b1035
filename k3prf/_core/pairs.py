"""Pairing each row of predictors with the target that it is to forecast."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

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
    controls: Array | None = None  # (controls, pairs)
    # Many samples at once: each target learns from its own pairs, at its own horizon.
    mask: Mask | None = None  # (targets, pairs)
    horizons: Rows | None = None

    @property
    def linear(self) -> Array:
        """The lags, then the controls: ``(targets, regressors, pairs)``."""
        return with_controls(self.lags, self.controls)

    @property
    def size(self) -> int:
        """The fewest pairs that any target learns from."""
        return len(self.rows) if self.mask is None else int(self.mask.sum(axis=1).min())

    def take(self, which: Rows | slice) -> Pairs:
        """Return some of the pairs."""
        names = ("y", "lags", "proxies", "controls", "mask")
        cut = {k: v[..., which] for k in names if (v := getattr(self, k)) is not None}
        return replace(self, rows=self.rows[which], **cut)


def with_controls(lags: Array, controls: Array | None) -> Array:
    if controls is None:
        return lags
    return np.concatenate(
        [lags, np.broadcast_to(controls, (len(lags), *controls.shape))], 1
    )


def stack(samples: Sequence[Pairs], learnt: Sequence[Rows]) -> Pairs:
    """Join one-target samples on all their rows; each learns from its rows in `learnt`."""
    first, rows = samples[0], np.unique(np.concatenate([s.rows for s in samples]))
    y, lags = (
        np.zeros((len(samples), len(rows))),
        np.zeros((len(samples), first.lags.shape[1], len(rows))),
    )
    z, c = (
        v if v is None else np.zeros((len(v), len(rows)))
        for v in (first.proxies, first.controls)
    )
    mask = np.zeros(y.shape, bool)
    for k, (sample, own) in enumerate(zip(samples, learnt, strict=True)):
        at = rows.searchsorted(sample.rows)
        y[k, at], lags[k][:, at], mask[k, rows.searchsorted(own)] = (
            sample.y[0],
            sample.lags[0],
            True,
        )
        for joined, part in ((z, sample.proxies), (c, sample.controls)):
            if joined is not None:
                joined[:, at] = part
    horizons = np.array([sample.horizon for sample in samples])
    return Pairs(int(horizons.max()), rows, y, lags, z, 0, c, mask, horizons)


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
    controls: Array | None = None,
) -> Pairs:
    """Pair the `usable` rows with ``(targets, dates)``, leaving out pairs with a gap.

    Gaps are removed after the shift, so that they never change the horizon.
    """
    rows = np.flatnonzero(usable)
    y = lead(series, horizon, aggregate).take(rows, axis=1)
    past = lagged(series, lags, rows) if lags else np.empty((len(series), 0, len(rows)))
    z, c = (v if v is None else v[:, rows] for v in (proxies, controls))
    gaps = np.isnan(y).any(axis=0)
    for part in (past, z, c):
        if part is not None and part.size:
            gaps |= np.isnan(part).reshape(-1, len(rows)).any(axis=0)
    if not gaps.any():
        return Pairs(horizon, rows, y, past, z, 0, c)
    # `compress` keeps time contiguous; a mask on the last axis would transpose it.
    z, c = (v if v is None else v.compress(~gaps, axis=1) for v in (z, c))
    return Pairs(
        horizon, rows[~gaps], y.compress(~gaps, -1), past.compress(~gaps, -1), z, 0, c
    )
