"""What is extreme in a target's past, found before anything else is chosen.

A move stands out if it is three times as large as any that recurs. Then it is one of:

- an outlier, if the series soon comes straight back. Its values are replaced.
- a shift, if all is calm around it. The past is brought to the new level.
- a shock, otherwise. It stays in the data, but takes no part in any choice.

An era such as a hyperinflation is no single move. The sample begins after it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from k3prf._core.seasons import Calendar
from k3prf._runtime.types import Array, Mask, Rows
from k3prf.auto._moves import moves, recurring_size, usual_path
from k3prf.auto._settings import AutoSettings

OUTLIER, SHIFT, SHOCK, ERA = "outlier", "shift", "shock", "era"
_NEAR = 6  # moves that are at most so far apart belong together
_CALM = 1 / 5  # of a move: what is smaller does not blur it
_CONFIRMING = 2  # the calm moves that must follow a shift
_FEWEST_VALUES = 16
_TYPICAL = 9  # median moves, which is six standard deviations of normal ones
_ERA_GROWTH = 8  # times the large moves of later years
_ERA_RISE = 5  # times any level before
_ERA_VALUES = 30  # times the large values of later years


class Event(NamedTuple):
    target: int
    kind: str
    first: int  # rows
    last: int
    size: float  # the largest move in the target's units; of an era, its largest value
    gross: bool


@dataclass(frozen=True)
class Breaks:
    """The events of some targets, and the values that take the place of theirs."""

    events: tuple[Event, ...]
    replaced: Mask  # (targets, dates), but no dates if there is nothing to replace
    values: Array  # the same; NaN in an era

    @classmethod
    def none(cls, count: int) -> Breaks:
        return cls((), np.zeros((count, 0), bool), np.zeros((count, 0)))

    def mend(self, series: Array) -> Array:
        """Return the targets as they are learnt from. They may go on beyond the sample."""
        count = self.values.shape[1]
        if not count:
            return series
        mended = series.copy()
        np.copyto(mended[:, :count], self.values, where=self.replaced)
        return mended

    def without_shocks(self, series: Array) -> Array:
        """Return the targets with gaps where their shocks are."""
        calm = series.copy()
        for event in self.events:
            if event.kind == SHOCK:
                calm[event.target, event.first : event.last + 1] = np.nan
        return calm

    @property
    def starts(self) -> Rows:
        """The first row of each target that is learnt from."""
        starts = np.zeros(len(self.values), np.intp)
        for event in self.events:
            if event.kind == ERA:
                starts[event.target] = event.last + 1
        return starts


def _end_of_an_era(
    values: Array, signal: Array, factor: float, year: int, rest: int
) -> int:
    """Return how many values lie in or before an era, or 0 if there is none.

    In an era, a year's median of `signal` is `factor` times what is large afterwards.
    """
    yearly = np.median(sliding_window_view(signal, year), axis=1)
    sizes, count = np.abs(values), len(values)
    # What is large afterwards is at least this, which rules out nearly every date at once.
    least = np.sort(sizes[-rest:])[rest // 4]
    for end in np.flatnonzero(yearly[: count - rest - year + 1] > factor * least)[::-1]:
        large = np.quantile(sizes[end + year :], 0.9)
        if yearly[end] > factor * large > 0:
            # The era may take a while to die down.
            calm = sliding_window_view(sizes[end + year :] < 2 * large, year).all(axis=1)
            return int(min(end + year + calm.argmax(), count - rest))
    return 0


def _era(y: Array, period: int, settings: AutoSettings) -> int:
    """Return how many of the known values `y` belong to a time that is long past."""
    year, rest = int(np.clip(period, 3, 24)), max(settings.after_an_era or 0, len(y) // 8)
    if settings.after_an_era is None or len(y) <= rest + year:
        return 0
    if y.min() > 0 and y.max() > _ERA_RISE * y.min():  # the price level in a hyperinflation
        growth = np.diff(np.log(y))
        end = _end_of_an_era(growth, growth, _ERA_GROWTH, year, rest)
        if end and y[end] > _ERA_RISE * y[:year].max() and y[end] > y[:end].max() / 2:
            return end
    sizes = np.abs(y)
    if sizes.max() > _ERA_VALUES * np.median(sizes[-rest:]):  # its rate of inflation
        end = _end_of_an_era(y, sizes, _ERA_VALUES, year, rest)
        # After a change of units, all earlier values are large alike.
        low, high = np.quantile(sizes[: max(end - year, 1)], [0.1, 0.9])
        if high > _ERA_RISE * low:
            return end
    return 0


def _outliers(excess: Array, standing: list[int]) -> Iterator[tuple[int, int]]:
    """Yield the pairs of moves that cancel, with calm ones between them."""
    taken = -1
    for away, back in pairwise(standing):
        blur = np.abs([*excess[away + 1 : back], excess[away] + excess[back]]).max()
        cancels = blur < _CALM * np.abs(excess[[away, back]]).min()
        beside = np.abs([excess[away - 1], *excess[back + 1 : back + 2]]).max()
        is_alone = beside < _CALM * abs(excess[away])
        if away != taken and back - away <= _NEAR and cancels and is_alone:
            taken = back
            yield away, back


def _is_a_shift(excess: Array, at: int) -> bool:
    """Whether the series kept to its level before a move, and to the new one after it."""
    before, after = excess[max(at - _NEAR, 0) : at], excess[at + 1 : at + 1 + 2 * _NEAR]
    drifts = np.r_[np.cumsum(before[::-1]), np.cumsum(after)]
    return len(after) >= _CONFIRMING and np.abs(drifts).max() < _CALM * abs(excess[at])


def _sort_out(z: Array, excess: Array, standing: list[int]) -> list[tuple[str, int, int]]:
    """Mend the known values `z` in place, and return each event's kind and values.

    ``excess[k]`` is the move into value k, less the usual one.
    """
    events = []
    for away, back in list(_outliers(excess, standing)):
        # What the pair leaves over is shared evenly by the moves from away to back.
        run = excess[away : back + 1]
        z[away:back] -= np.cumsum(run - run.mean())[:-1]
        run[:] = run.mean()
        events.append((OUTLIER, away, back - 1))
        standing = [k for k in standing if k not in (away, back)]

    for at in [k for k in standing if _is_a_shift(excess, k)]:
        z[:at] += excess[at]
        events.append((OUTLIER, 0, 0) if at == 1 else (SHIFT, at, at))
        standing = [k for k in standing if k != at]

    apart = np.flatnonzero(np.diff(standing) > _NEAR) + 1
    runs = np.split(standing, apart) if standing else []
    return events + [(SHOCK, run[0], run[-1]) for run in runs]


def _yardstick(excess: Array, levels: Array, recurring: float) -> float:
    """Return the size of a large move. Rounding, and a lack of any move, do not count."""
    sizes = np.abs(excess)
    moving = sizes[sizes > 1e-9 * np.abs(levels)]
    return max(recurring, _TYPICAL / 3 * np.median(moving)) if len(moving) else np.inf


def _rare_moves(controls: Array, settings: AutoSettings) -> Array:
    """Count the rare moves of any control up to each date. Those explain a target's."""
    sizes = np.abs(moves(controls))
    return np.cumsum((sizes > 2 * recurring_size(sizes, settings)).any(axis=0))


def _comes_each_cycle(excess: Array, period: int) -> Mask:
    """Flag the moves that the next or the last cycle has too, as a season would."""
    padded = np.pad(excess, period)
    echoes = np.array([padded[: -2 * period], padded[2 * period :]]) * np.sign(excess)
    return echoes.max(axis=0) > np.abs(excess) / 2


def without_eras(series: Array, calendar: Calendar | None, settings: AutoSettings) -> Array:
    """Return the targets with gaps up to the end of any era."""
    period = calendar.period if calendar else 12
    later = series.copy()
    for y in later:
        rows = np.flatnonzero(~np.isnan(y))
        y[rows[: _era(y[rows], period, settings)]] = np.nan
    return later


def find_breaks(
    series: Array,
    later: Array,
    in_logs: Mask,
    seasonal: Mask,
    calendar: Calendar | None,
    controls: Array | None,
    settings: AutoSettings,
) -> Breaks:
    """Look for events in `later`, which is `series` `without_eras`."""
    events = []
    in_an_era = np.isnan(later) & ~np.isnan(series)
    for k in np.flatnonzero(in_an_era.any(axis=1)):
        rows = np.flatnonzero(in_an_era[k])
        size = series[k, rows[np.abs(series[k, rows]).argmax()]]
        events.append(Event(int(k), ERA, int(rows[0]), int(rows[-1]), float(size), True))

    levels, mended = later.copy(), later.copy()
    levels[in_logs] = np.log(later[in_logs])
    excess = np.nan_to_num(moves(levels - usual_path(levels, calendar, seasonal)))
    recurring = recurring_size(np.abs(excess), settings)[:, 0]
    factor = np.inf if settings.stands_out is None else settings.stands_out
    for k in np.flatnonzero(np.abs(excess).max(axis=1) / factor > recurring):
        rows = np.flatnonzero(~np.isnan(later[k]))
        z, own = levels[k, rows], excess[k, rows]
        scores = np.abs(own) / _yardstick(own, z, recurring[k])
        scores /= np.sqrt(np.diff(rows, prepend=-1))  # across a gap, a move may be larger
        if calendar is not None and not calendar.can_tell(later[[k]])[0]:
            scores[_comes_each_cycle(excess[k], calendar.period)[rows]] = 0
        if controls is not None:
            explained = np.diff(_rare_moves(controls, settings)[rows], prepend=0) > 0
            scores[explained] = 0
        if len(rows) < _FEWEST_VALUES or scores.max() <= factor:
            continue

        found = _sort_out(z, own, np.flatnonzero(scores > factor).tolist())
        changed = z != levels[k, rows]
        mended[k, rows[changed]] = (np.exp(z) if in_logs[k] else z)[changed]
        steps = np.diff(later[k, rows], prepend=later[k, rows[1]])
        for kind, first, last in found:
            size = steps[first + np.abs(steps[first : last + 1]).argmax()]
            gross = scores[first : last + 2].max() > settings.gross_move
            dates = int(rows[first]), int(rows[last])
            events.append(Event(int(k), kind, *dates, float(size), bool(gross)))

    replaced = (mended != series) & ~np.isnan(series)
    count = series.shape[1] if replaced.any() else 0
    events.sort(key=lambda event: (event.target, event.first))
    return Breaks(tuple(events), replaced[:, :count], mended[:, :count])
