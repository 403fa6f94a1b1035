"""Predictors with a memory: each row beside exponential averages of the rows up to it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from k3prf._core.persistence import SMOOTH, Transform, choose
from k3prf._core.scaling import Scaler
from k3prf._runtime.types import Array, Mask

_SPANS = (1, 4, 12)
_LIMIT = 2.5


def smoothed(rows: Array, span: float | Array, start: float | Array = 0) -> Array:
    """Average down the rows with exponential weights; a gap changes nothing."""
    out, level, share = np.empty_like(rows), start, 2 / (span + 1) * ~np.isnan(rows)
    kept, added = 1 - share, share * np.nan_to_num(rows)
    for t in range(len(rows)):
        out[t] = level = kept[t] * level + added[t]
    return out


@dataclass(frozen=True)
class Memory:
    """What is learnt from the rows known at an origin, to apply to any run of rows."""

    transform: Transform
    scaler: Scaler
    spans: Array
    limit: float
    means: Array  # (spans, predictors)
    scales: Array

    @classmethod
    def learn(cls, raw: Array, usable: Mask) -> Memory:
        transform = choose(raw.T, limit=SMOOTH)
        scaler = Scaler.learn(transform.changes(raw.T).T[usable], "impute", True)
        shape = (len(_SPANS), scaler.keep.sum())
        plain = cls(
            transform,
            scaler,
            np.array(_SPANS, float),
            _LIMIT,
            np.zeros(shape),
            np.ones(shape),
        )
        averages = plain.averages(raw)[usable]
        means, scales = averages.mean(axis=0), averages.std(axis=0).clip(1e-12)
        means[0], scales[0] = 0, 1  # the row itself is standardized already
        return cls(transform, scaler, plain.spans, _LIMIT, means, scales)

    def standardized(self, raw: Array) -> Array:
        return self.scaler.apply(self.scaler.select(self.transform.changes(raw.T).T))[0]

    def averages(self, raw: Array) -> Array:
        x = self.standardized(raw).clip(-self.limit, self.limit)
        return smoothed(np.repeat(x[:, None], len(self.spans), axis=1), self.spans[:, None])

    def features(self, raw: Array) -> Array:
        """Return ``(rows, spans, predictors)``; a row depends on no later one."""
        return ((self.averages(raw) - self.means) / self.scales).clip(
            -self.limit, self.limit
        )

    def slopes(self, raw: Array) -> Array:
        """Return each feature's derivative by its own row's standardized predictor."""
        free = np.abs(self.features(raw)) < self.limit
        free &= (np.abs(self.standardized(raw)) < self.limit)[:, None]
        return free * (2 / (self.spans[:, None] + 1) / self.scales)
