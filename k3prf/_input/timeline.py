"""The dates of a sample: in order, without gaps, and continued into the future."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from k3prf._input import pooled
from k3prf._input.calendars import as_days, numpy_days, working_week
from k3prf._input.date_text import month_numbers
from k3prf._input.labels import PIVOT, is_dated, is_ordered, require_oldest_first
from k3prf._runtime.checks import listing
from k3prf._runtime.wording import either

# Trading days skip at most this many weekdays in a row, and this share of them all.
_LONGEST_HOLIDAY = 4
_HOLIDAY_SHARE = 0.1


@dataclass(frozen=True)
class Timeline:
    """An index, and the step from one of its labels to the next."""

    index: pd.Index
    step: Any = None  # for periods, a difference of ordinals
    holidays: int = 0  # the weekdays that trading days skip

    @classmethod
    def regular(cls, index: pd.Index) -> Timeline:
        """Find the step of a sorted index, or name the first skipped period."""
        if (place := pooled.date_level(index)) is not None:
            raise ValueError(f"{pooled.recipe(index, place)} {PIVOT}")
        if isinstance(index, pd.MultiIndex):
            raise ValueError(
                "The rows have a MultiIndex, so their order in time is unclear. Index "
                f"them by date. {PIVOT}"
            )
        if not is_ordered(index):
            require_oldest_first(index)
            return cls(index)
        if len(index) < 2:
            return cls(index)
        if holidays := _holidays(index):
            return cls(index, _working_days(as_days(index)), holidays)
        if isinstance(index, pd.DatetimeIndex):
            return cls(index, _date_step(index))
        if _is_daily(index) and np.ptp(np.diff(index.asi8)) > 0:
            # Days that are unevenly apart may still be weekdays, or ends of months.
            return cls(index, _date_step(index.to_timestamp()))
        if isinstance(index, pd.TimedeltaIndex):
            seconds = _even_step(index, np.diff(index.total_seconds()))
            return cls(index, pd.Timedelta(seconds=seconds))
        numbers = index.asi8 if isinstance(index, pd.PeriodIndex) else index.to_numpy()
        return cls(index, _even_step(index, np.diff(numbers)))

    def shift(self, labels: pd.Index, steps: int) -> pd.Index:
        """Return the labels that lie `steps` periods after `labels`."""
        if steps == 0:
            return labels
        # Within the sample, count rows. Beyond it, count steps.
        places = self.index.get_indexer(labels)
        inside = (places >= 0) & (places + steps >= 0)
        inside &= places + steps < len(self.index)
        known = self.index[np.where(inside, places + steps, 0)]
        if inside.all():
            return known
        alike = is_ordered(labels) and labels.dtype.kind == self.index.dtype.kind
        if self.step is not None and alike:
            later = _moved(labels, self.step * steps)
        else:
            later = pd.Index([f"{label}{steps:+d}" for label in labels], dtype=object)
        return later.where(~inside, known) if inside.any() else later

    def future(self, steps: int, row: int = -1) -> pd.Index:
        """Return the labels of the `steps` periods after a row."""
        labels = [self.shift(self.index[[row]], k) for k in range(1, steps + 1)]
        return labels[0].append(labels[1:])

    def through(self, labels: pd.Index | None) -> Timeline:
        """Continue trading days by new rows, since only those tell the new holidays."""
        if self.holidays and labels is not None and is_dated(labels):
            with suppress(ValueError):
                return Timeline.regular(self.index.union(labels.unique()))
        return self

    def notes(self) -> list[str]:
        """Say how the rows count as periods, where that is not plain."""
        if self.holidays:
            return [
                f"The dates are trading days: each row is one period, and {self.holidays} "
                "missing weekdays count as holidays. Future dates skip weekends only."
            ]
        if isinstance(self.step, pd.offsets.BusinessDay):
            return ["The dates are working days: each row is one period."]
        if not is_ordered(self.index):
            return ["The row labels are not dates: rows count as oldest first."]
        return []


def _moved(labels: pd.Index, step: Any) -> pd.Index:
    if not isinstance(labels, pd.PeriodIndex):
        # pandas warns that it moves by such a step one date at a time.
        one_by_one = isinstance(step, pd.offsets.CustomBusinessDay)
        return labels.map(lambda date: date + step) if one_by_one else labels + step
    if isinstance(step, pd.offsets.BaseOffset):
        return _moved(labels.to_timestamp(), step).to_period(labels.freq)
    # Adding a number would count multiples such as "6M" a second time.
    ordinals = labels.asi8 + step
    return pd.PeriodIndex.from_ordinals(ordinals, freq=labels.freq, name=labels.name)


def _is_daily(index: pd.Index) -> bool:
    return isinstance(index, pd.PeriodIndex) and index.freqstr in ("D", "B")


def _working_days(index: pd.DatetimeIndex) -> Any:
    week = working_week(index)
    if (week == (np.arange(7) < 5)).all():
        return pd.offsets.BDay()
    return pd.offsets.CustomBusinessDay(weekmask="".join(map(str, week.astype(int))))


def _holidays(index: pd.Index) -> int:
    """Return how many weekdays are skipped, if the dates are trading days."""
    if _is_daily(index):
        index = index.to_timestamp()
    if not isinstance(index, pd.DatetimeIndex) or index.freq is not None:
        return 0
    days, week = numpy_days(index), working_week(index).tolist()
    skipped = np.busday_count(days[:-1], days[1:], week) - 1
    if not np.is_busday(days, week).all() or skipped.min() != 0:
        return 0
    if skipped.max() > _LONGEST_HOLIDAY:
        raise _skip_error(index, int(skipped.argmax()))
    few = skipped.sum() <= max(_LONGEST_HOLIDAY, _HOLIDAY_SHARE * len(days))
    return int(skipped.sum()) if few else 0


def _month_step(index: pd.DatetimeIndex, months: int) -> Any:
    """Return a step of some months that keeps the dates' place in the month."""
    if index.is_month_end.all():
        return pd.offsets.MonthEnd(months)
    for anchored in (pd.offsets.BMonthEnd, pd.offsets.BMonthBegin):
        if all(map(anchored().is_on_offset, index)) and index.day.nunique() > 1:
            return anchored(months)
    return pd.DateOffset(months=months)


def _are_statas_weeks(index: pd.DatetimeIndex) -> bool:
    """Stata's year has 52 weeks from 1 January, so its last has eight or nine days."""
    days = index.day_of_year
    return bool(((days % 7 == 1) & (days < 365)).all())


def _date_step(index: pd.DatetimeIndex) -> Any:
    """Return the step in the largest unit that parts all dates: months, days or seconds."""
    if index.freq is not None:
        return index.freq
    months = np.diff(month_numbers(index))
    if months.min() > 0:
        return _month_step(index, _even_step(index, months))
    days = numpy_days(index)
    gaps = np.diff(days).astype(int)
    week = working_week(index)
    if gaps.min() == 1 and week[index.day_of_week].all():
        step = _even_step(index, np.busday_count(days[:-1], days[1:], week.tolist()))
        return _working_days(index) * step
    if gaps.min() == 7 and _are_statas_weeks(index):
        weeks = 52 * index.year + index.day_of_year // 7
        return pd.DateOffset(days=7 * _even_step(index, np.diff(weeks)))
    if gaps.min() == 1 and gaps.max() > 1:
        _refuse_stray_weekends(index)
    if gaps.min() > 0:
        return pd.DateOffset(days=_even_step(index, gaps))
    seconds = (index[1:] - index[:-1]).total_seconds().to_numpy()
    return pd.Timedelta(seconds=_even_step(index, seconds))


def _even_step(index: pd.Index, steps: Any) -> Any:
    """Return the step that all rows share, or refuse the first longer one."""
    uneven = np.flatnonzero(steps > steps.min() * (1 + 1e-6))
    if uneven.size:
        raise _skip_error(index, uneven[0])
    return steps.min().item()


def _if_each_row_is_a_period() -> str:
    way = either("sort them and use reset_index(drop=True)", "use --no-dates")
    return f"If each row is one period all the same, {way}."


def _skip_error(index: pd.Index, row: int) -> ValueError:
    return ValueError(
        f"The dates skip a period between {index[row]} and {index[row + 1]}, which would "
        "change the horizon. Add the missing rows as NaN, and choose a `missing` mode "
        "where there is one. " + _if_each_row_is_a_period()
    )


def _refuse_stray_weekends(index: pd.DatetimeIndex) -> None:
    """Name the few weekend days among weekdays: they are at fault, and not the others."""
    weekend = index[index.day_of_week >= 5]
    # A full calendar has two weekend days for five others; these have under a quarter.
    if 0 < len(weekend) < (len(index) - len(weekend)) / 10:
        days = listing(f"{day.day_name()} {day.date()}" for day in weekend)
        raise ValueError(
            f"The dates are weekdays, but for {days}. Drop or correct those rows, or add "
            f"a row for every other day too. {_if_each_row_is_a_period()}"
        )
