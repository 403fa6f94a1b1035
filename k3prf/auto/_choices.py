"""What the automatic forecaster decides about each target, before any horizon."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from k3prf._core import seasons
from k3prf._core.persistence import PERSISTENT
from k3prf._core.robust import range_inside
from k3prf._core.sample import Targets
from k3prf._core.seasons import Calendar
from k3prf._runtime.types import Array, Mask
from k3prf._runtime.wording import either
from k3prf.auto._controls import control_effects
from k3prf.auto._transform import Transform, choose_transform, keeps_away_from_zero

_GROSS = 8  # robust deviations


@dataclass(frozen=True)
class Choices:
    transform: Transform
    gains: Array  # how fast each season drifts; 0 for no season
    effects: Array  # (targets, controls)
    never_negative: Mask
    n_lags: int
    limits: Array  # (2, targets): for distant lags, or for their changes if differenced

    @property
    def floor(self) -> Array:
        return np.where(self.never_negative, 0, -np.inf)

    def in_units(self, members: Array) -> Array:
        """Undo any logs of ``(members, targets, origins)``, and keep to the floor."""
        values = np.array([self.transform.undo(own) for own in members])
        return np.maximum(values, self.floor[:, None])


def _is_seasonal(series: Array, calendar: Calendar | None) -> Mask:
    if calendar is None or not calendar.imposed:
        return seasons.has_season(series, calendar)
    if not calendar.can_tell(series).all():
        raise ValueError(
            f"Too few rows: a season of {calendar.period} periods needs "
            f"{seasons.FEWEST_CYCLES * calendar.period} values of the target. Give more "
            f"data, or leave out {either('seasonal', '--seasonal')}."
        )
    return np.ones(len(series), bool)


def _known_in_advance(levels: Array, targets: Targets) -> tuple[Array, Array, Array]:
    """Return the gains of the seasons, the controls' effects, and the series less those."""
    calendar = targets.calendar
    seasonal = _is_seasonal(levels, calendar)
    effects = np.zeros((len(levels), 0))
    if targets.controls is not None:
        controls = targets.controls[:, : levels.shape[1]]
        effects = control_effects(levels, controls, calendar, seasonal)
        levels = levels - effects @ controls
        seasonal |= _is_seasonal(levels, calendar)  # the controls may have hidden one
    return seasons.learn_gains(levels, calendar, seasonal), effects, levels


def _never_negative(series: Array, transform: Transform) -> Mask:
    """Whether the history says that a series cannot be negative.

    A persistent series, such as an interest rate, may merely not have crossed zero yet.
    So it must keep its distance, or be a count.
    """
    counts = ~(series % 1 > 0).any(axis=1)
    convincing = ~transform.diff | transform.log | keeps_away_from_zero(series) | counts
    return ~(series < 0).any(axis=1) & convincing


def _limits(stationary: Array) -> Array:
    """Return the range outside which a value is a gross outlier."""
    known = ~np.isnan(stationary)
    return np.array(range_inside(np.nan_to_num(stationary), known, _GROSS))[..., 0]


def choose(targets: Targets, asked: str | None) -> Choices:
    series = targets.latest
    if asked == "auto":
        gains, effects, rest = _known_in_advance(series, targets)
        # A season would make any series look rough.
        adjusted = seasons.adjusted(rest, targets.calendar, gains)
        transform = choose_transform(adjusted, PERSISTENT, series)
    else:
        transform = Transform.named(asked, len(series))
    if asked != "auto" or transform.log.any():
        gains, effects, rest = _known_in_advance(transform.levels(series), targets)

    # Longer samples afford a longer memory: 8 lags for 120 values, and 22 for 1,000.
    n_values = (~np.isnan(series[0])).sum()
    n_lags = int(np.clip(round(0.7 * np.sqrt(n_values)), 4, 22))
    stationary = seasons.adjusted(rest, targets.calendar, gains, transform.diff)
    never_negative = _never_negative(series, transform)
    return Choices(transform, gains, effects, never_negative, n_lags, _limits(stationary))
