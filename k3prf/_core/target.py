"""Targets in their own units, whose latest values may be missing."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from k3prf._core.combination import LAGS
from k3prf._core.pairs import Pairs, lead, make_pairs
from k3prf._core.persistence import Transform, choose
from k3prf._runtime.types import Array, Mask, Rows


@dataclass(frozen=True)
class Targets:
    """Series that share their gaps.

    A forecast starts from the last values that the origin has, `offsets` rows back. Every
    training row is given the same handicap, so fits and their errors allow for it.
    """

    series: Array  # (targets, dates)
    transform: Transform
    offsets: Rows
    aggregate: str | None

    @classmethod
    def at(
        cls, series: Array, origin: int, asked: str | None, aggregate: str | None
    ) -> Targets:
        known = series[:, : origin + 1]
        offsets = np.flatnonzero(~np.isnan(known[0, ::-1]))[: LAGS + 1]
        if len(offsets) <= LAGS:
            raise ValueError(
                f"Too few rows: the target has {len(offsets)} values. Give more data."
            )
        return cls(series, choose(known, asked), offsets, aggregate)

    @property
    def delay(self) -> int:
        return int(self.offsets[0])

    def bridge(self, values: Array) -> Array:
        """Turn ``(targets, offsets, rows)`` into consecutive lags, by straight lines."""
        wanted = self.delay + np.arange(len(self.offsets))
        lines = np.array(
            [np.interp(wanted, self.offsets, unit) for unit in np.eye(len(wanted))]
        )
        return values if (wanted == self.offsets).all() else lines.T @ values

    def lags(self, rows: Rows) -> Array:
        places = rows - self.offsets[:, None]
        return self.bridge(np.where(places >= 0, self.series[:, places.clip(0)], np.nan))

    def pairs(self, usable: Mask, horizon: int) -> Pairs:
        rows = np.flatnonzero(usable)
        y, lags = lead(self.series, horizon, self.aggregate)[:, rows], self.lags(rows)
        whole = ~np.isnan(y[0]) & ~np.isnan(lags[0]).any(axis=0)
        reach = int(self.offsets[-1]) + 1 - len(self.offsets)
        return Pairs(
            horizon,
            rows[whole],
            y.compress(whole, -1),
            lags.compress(whole, -1),
            reach=reach,
        )

    @cached_property
    def one_step(self) -> tuple[Pairs, Pairs]:
        """The pairs of one-step autoregressions: in levels, and in changes where chosen."""
        rows = np.ones(self.series.shape[1], bool)
        levels = make_pairs(self.transform.levels(self.series), rows, 1, LAGS)
        # The same rows for all, so that no target depends on which others are fitted.
        unknown = np.isnan(np.diff(self.series[0], prepend=np.nan))
        changes = np.where(unknown, np.nan, self.transform.changes(self.series))
        return levels, make_pairs(changes, rows, 1, LAGS)
