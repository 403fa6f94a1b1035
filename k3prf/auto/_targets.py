"""Targets in their own units, whose latest values may be missing."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from k3prf._core.pairs import Pairs, lagged, lead, make_pairs, without_gaps
from k3prf._core.persistence import PERSISTENT
from k3prf._core.sample import Targets
from k3prf._runtime.types import Array, Rows
from k3prf.auto._transform import Transform, choose_transform

LAGS = 4  # of the autoregressions; one in changes needs a fifth value


def _latest_offsets(latest: Array) -> Rows:
    """Return how far before the origin the last five known values lie."""
    offsets = np.flatnonzero(~np.isnan(latest[0, ::-1]))[: LAGS + 1]
    if len(offsets) <= LAGS:
        raise ValueError(
            f"Too few rows: the target has {len(offsets)} values. Give more data."
        )
    return offsets


@dataclass(frozen=True, kw_only=True)
class AutoTargets(Targets):
    """Targets with the transform that they call for.

    A forecast starts from the last values that the origin has, `offsets` rows back. Every
    training row is given the same handicap, so fits and their errors allow for it.
    """

    transform: Transform
    offsets: Rows

    @classmethod
    def learn(cls, targets: Targets, asked: str | None) -> AutoTargets:
        offsets = _latest_offsets(targets.latest)
        if asked == "auto":
            transform = choose_transform(targets.latest, PERSISTENT)
        else:
            transform = Transform.named(asked, len(targets.series))
        return cls(
            targets.series,
            targets.latest,
            targets.usable,
            aggregate=targets.aggregate,
            transform=transform,
            offsets=offsets,
        )

    def continued(self, latest: Array, controls: Array | None) -> Self:
        return replace(self, latest=latest, offsets=_latest_offsets(latest))

    @property
    def pairing(self) -> Hashable:
        return tuple(self.offsets)

    @property
    def delay(self) -> int:
        """The periods from the last known value to the origin."""
        return int(self.offsets[0])

    def bridge(self, values: Array) -> Array:
        """Turn ``(targets, offsets, rows)`` into consecutive lags, by straight lines."""
        consecutive = self.delay + np.arange(len(self.offsets))
        if (consecutive == self.offsets).all():
            return values
        # Interpolation is linear in the values, so unit vectors give its weights.
        units = np.eye(len(consecutive))
        weights = np.array([np.interp(consecutive, self.offsets, unit) for unit in units])
        return weights.T @ values

    def linear(self, rows: Rows) -> Array:
        return self.bridge(lagged(self.latest, self.offsets, rows))

    def pairs(self, horizon: int) -> Pairs:
        rows = np.flatnonzero(self.usable)
        every_pair = Pairs(
            horizon,
            rows,
            y=lead(self.series, horizon, self.aggregate).take(rows, axis=1),
            lags=self.bridge(lagged(self.series, self.offsets, rows)),
            reach=int(self.offsets[-1]) + 1 - len(self.offsets),
        )
        return without_gaps(every_pair)

    def _one_step(self, series: Array) -> Pairs:
        return make_pairs(series, np.ones(series.shape[1], bool), horizon=1, lags=LAGS)

    @cached_property
    def one_step_in_levels(self) -> Pairs:
        return self._one_step(self.transform.levels(self.series))

    def one_step_of(self, series: Array) -> Pairs:
        """Pair the changes; a target that is not differenced stays in levels."""
        # The same rows for all, so that no target depends on which others are fitted.
        no_change_known = np.isnan(np.diff(series[0], prepend=np.nan))
        changes = self.transform.changes(series)
        return self._one_step(np.where(no_change_known, np.nan, changes))

    @cached_property
    def one_step_in_changes(self) -> Pairs:
        return self.one_step_of(self.series)
