"""What is known of a target in advance: its transform, its season and its controls."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from k3prf._core import seasons
from k3prf._core.pairs import lagged
from k3prf._core.persistence import mean_of_known, roughness, trends
from k3prf._core.robust import range_inside
from k3prf._core.sample import Targets
from k3prf._core.seasons import Calendar, mean_by_place
from k3prf._runtime.types import Array, Mask
from k3prf._runtime.wording import either
from k3prf.auto._settings import AutoSettings

TRANSFORMS = ("auto", None, "diff", "log-diff")


@dataclass(frozen=True)
class Transform:
    """What is done to each of ``(series, dates)``."""

    diff: Mask
    log: Mask

    @classmethod
    def named(cls, name: str | None, count: int) -> Transform:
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


def _keeps_away_from_zero(series: Array, settings: AutoSettings) -> Mask:
    """Whether each series stays well above zero, beside its own high values."""
    lowest = np.nanmin(series, axis=1)
    return lowest > settings.near_zero * np.nanquantile(series, 0.9, axis=1)


def _moves_by_shares(positive: Array, settings: AutoSettings) -> Mask:
    """Whether the changes of each series are in proportion to its level.

    Without a trend that must be clear, and the series must keep away from zero.
    """
    logs = np.log(positive)
    # Under Laplace changes the likelihood falls with the mean absolute change. That of
    # the logs comes back to the series' units through its geometric mean.
    in_logs = mean_of_known(np.abs(np.diff(logs))) * np.exp(mean_of_known(logs))
    in_levels = mean_of_known(np.abs(np.diff(positive)))
    likelier = (in_logs < in_levels)[:, 0]
    clearly = (in_logs < settings.clearly_in_logs * in_levels)[:, 0]
    clearly &= _keeps_away_from_zero(positive, settings)
    # A few steps, as of a policy rate, cannot show it.
    clearly &= (np.diff(positive) == 0).mean(axis=1) < 0.5
    return (likelier & trends(logs)) | clearly


def choose_transform(
    adjusted: Array, limit: float, series: Array, settings: AutoSettings
) -> Transform:
    """Difference what has a `roughness` below `limit`, in logs if it moves by shares.

    That is judged on the `series` once they are `adjusted` for their seasons.
    """
    diff = roughness(adjusted) < limit
    log = diff & ~((series <= 0) | (adjusted <= 0)).any(axis=1)
    if log.any():
        log[log] = _moves_by_shares(adjusted[log], settings)
    return Transform(diff, log)


def _cochrane_orcutt(
    y: Array, controls: Array, calendar: Calendar, settings: AutoSettings
) -> Array:
    """Return β in y_t = β′c_t + a mean for each place + u_t, where u is an AR."""
    rows, n_lags = np.arange(len(y)), settings.control_lags
    runs = lagged(np.vstack([y, controls]), np.arange(n_lags + 1), rows)
    whole = ~np.isnan(runs).any(axis=(0, 1))
    flat = runs[..., whole].reshape(-1, whole.sum())
    flat = flat - mean_by_place(flat, calendar.at(rows[whole]), calendar.period)
    runs = flat.reshape(*runs.shape[:2], -1)  # (y and the controls, lags, dates)

    # A control that the season explains in full has no effect of its own.
    sizes = np.nanstd(controls, axis=1)
    varies = runs[1:, 0].std(axis=1) > 1e-8 * sizes
    scales = np.where(varies, sizes, np.inf)

    polynomial = np.r_[1, -1, np.zeros(n_lags - 1)]  # changes are safe to start from
    for _ in range(settings.control_rounds):
        filtered = polynomial @ runs
        effects = np.linalg.lstsq(filtered[1:].T / scales, filtered[0], 1e-8)[0] / scales
        errors = runs[0] - np.tensordot(effects, runs[1:], 1)
        polynomial = np.r_[1, -np.linalg.lstsq(errors[1:].T, errors[0])[0]]
    return np.asarray(effects, float)


def _control_effects(
    series: Array,
    controls: Array,
    calendar: Calendar | None,
    seasonal: Mask,
    settings: AutoSettings,
) -> Array:
    """Return ``(targets, controls)``."""
    constant = Calendar(1, np.zeros(1, np.intp))
    effects = [
        _cochrane_orcutt(
            y, controls, calendar if calendar and has_one else constant, settings
        )
        for y, has_one in zip(series, seasonal, strict=True)
    ]
    return np.array(effects)


@dataclass(frozen=True)
class Choices:
    """What is decided about each target, before any horizon."""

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


def _season_and_controls(
    levels: Array, targets: Targets, settings: AutoSettings
) -> tuple[Array, Array, Array]:
    """Return the gains of the seasons, the controls' effects, and the series less those."""
    calendar = targets.calendar
    seasonal = _is_seasonal(levels, calendar)
    effects = np.zeros((len(levels), 0))
    if targets.controls is not None:
        controls = targets.controls[:, : levels.shape[1]]
        effects = _control_effects(levels, controls, calendar, seasonal, settings)
        levels = levels - effects @ controls
        seasonal |= _is_seasonal(levels, calendar)  # the controls may have hidden one
    return seasons.learn_gains(levels, calendar, seasonal), effects, levels


def _never_negative(series: Array, transform: Transform, settings: AutoSettings) -> Mask:
    """Whether the history says that a series cannot be negative.

    A persistent series, such as an interest rate, may merely not have crossed zero yet.
    So it must keep its distance, or be a count.
    """
    counts = ~(series % 1 > 0).any(axis=1)
    far_from_zero = _keeps_away_from_zero(series, settings)
    convincing = ~transform.diff | transform.log | far_from_zero | counts
    return ~(series < 0).any(axis=1) & convincing


def _limits(stationary: Array, width: float) -> Array:
    """Return the range outside which a value is a gross outlier."""
    known = ~np.isnan(stationary)
    return np.array(range_inside(np.nan_to_num(stationary), known, width))[..., 0]


def choose(targets: Targets, asked: str | None, settings: AutoSettings) -> Choices:
    series = targets.latest
    if asked == "auto":
        gains, effects, rest = _season_and_controls(series, targets, settings)
        # A season would make any series look rough.
        adjusted = seasons.adjusted(rest, targets.calendar, gains)
        transform = choose_transform(adjusted, settings.persistent, series, settings)
    else:
        transform = Transform.named(asked, len(series))
    if asked != "auto" or transform.log.any():
        levels = transform.levels(series)
        gains, effects, rest = _season_and_controls(levels, targets, settings)

    # Longer samples afford a longer memory.
    n_values = (~np.isnan(series[0])).sum()
    affordable = round(settings.lags_per_root * np.sqrt(n_values))
    n_lags = int(np.clip(affordable, settings.fewest_lags, settings.most_lags))
    stationary = seasons.adjusted(rest, targets.calendar, gains, transform.diff)
    never_negative = _never_negative(series, transform, settings)
    limits = _limits(stationary, settings.gross)
    return Choices(transform, gains, effects, never_negative, n_lags, limits)
