"""The dates of a sample: in order, without gaps, and continued into the future."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from k3prf._input.date_text import date_fields, month_numbers, parse_dates
from k3prf._runtime.checks import listing


def as_dates(index: pd.Index) -> pd.Index:
    """Turn text and date objects into dates; return any other index as it is."""
    if isinstance(index, pd.MultiIndex) or not len(index):
        return index
    if isinstance(index, pd.CategoricalIndex) and not index.hasnans:
        index = index.astype(index.categories.dtype)
    if index.dtype.kind == "f" and (index % 1 == 0).all():
        return index.astype(np.int64)
    if index.inferred_type in ("date", "datetime"):
        return pd.DatetimeIndex(index)
    if index.inferred_type == "string" and (
        date_fields(index[0])
        or all("y" in (date_fields(v, bare=True) or {}) for v in index)
    ):
        try:
            return parse_dates(list(index)).rename(index.name)
        except ValueError as error:
            raise ValueError(
                "The index holds text that cannot be read as dates; convert it with "
                f"pandas.to_datetime. {error}"
            ) from error
    return index


def is_dated(index: pd.Index) -> bool:
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def is_ordered(index: pd.Index) -> bool:
    """Whether the labels themselves tell the order of the rows."""
    return is_dated(index) or index.dtype.kind in "iufm"


def require_unique(index: pd.Index, name: str) -> None:
    if not isinstance(index, pd.MultiIndex) and index.hasnans:
        raise ValueError(f"{name} has rows without a date. Date them or drop them.")
    if not index.is_unique:
        raise ValueError(
            f"{name} has duplicate dates: {listing(index[index.duplicated()].unique())}"
            ". Keep one row for each date."
        )


def agree(own: pd.DataFrame, new: pd.DataFrame) -> bool:
    """Whether rows that share a label hold the same values, gaps apart."""
    places = own.index.get_indexer(new.index)
    a, b = own.to_numpy()[places[places >= 0]], new.to_numpy()[places >= 0]
    seen = ~(pd.isna(a) | pd.isna(b))
    numbers = a.dtype.kind == b.dtype.kind == "f"
    return bool(
        np.allclose(a[seen], b[seen], atol=0) if numbers else all(a[seen] == b[seen])
    )


def same_sample(own: pd.DataFrame, new: pd.DataFrame) -> bool:
    """Whether the labels of new rows place them among a model's own.

    Dates do. Row numbers recur in unrelated frames, so they alone prove nothing.
    """
    return is_dated(new.index) or agree(own, new)


@dataclass(frozen=True)
class Timeline:
    """An index, and the step from one of its labels to the next."""

    index: pd.Index
    step: Any = None

    @classmethod
    def regular(cls, index: pd.Index) -> Timeline:
        """Find the step of a sorted index, or name the first skipped period."""
        if isinstance(index, pd.MultiIndex):
            raise ValueError(
                "The rows have a MultiIndex, so their order in time is unclear. Index "
                "them by date."
            )
        if len(index) < 2 or not is_ordered(index):
            return cls(index)
        if isinstance(index, pd.DatetimeIndex):
            return cls(index, _date_step(index))
        if isinstance(index, pd.TimedeltaIndex):
            seconds = _even_step(index, np.diff(index.total_seconds()))
            return cls(index, pd.Timedelta(seconds=seconds))
        numbers = index.asi8 if isinstance(index, pd.PeriodIndex) else index.to_numpy()
        return cls(index, _even_step(index, np.diff(numbers)))

    def shift(self, labels: pd.Index, steps: int) -> pd.Index:
        """Return the labels that lie `steps` periods after `labels`."""
        if steps == 0:
            return labels
        places = self.index.get_indexer(labels)
        inside = (places >= 0) & (places + steps >= 0)
        inside &= places + steps < len(self.index)
        known = self.index[np.where(inside, places + steps, 0)]
        if inside.all():
            return known
        alike = is_ordered(labels) and labels.dtype.kind == self.index.dtype.kind
        if self.step is not None and alike:
            later = labels + self.step * steps
        else:
            later = pd.Index([f"{label}{steps:+d}" for label in labels], dtype=object)
        return later.where(~inside, known) if inside.any() else later

    def future(self, steps: int) -> pd.Index:
        """Return the labels of the `steps` periods after the last."""
        labels = [self.shift(self.index[-1:], k) for k in range(1, steps + 1)]
        return labels[0].append(labels[1:])


def _date_step(index: pd.DatetimeIndex) -> Any:
    if index.freq is not None:
        return index.freq
    months = np.diff(month_numbers(index))
    if months.min() > 0:
        step, offsets = _even_step(index, months), pd.offsets
        if index.is_month_end.all():
            return offsets.MonthEnd(step)
        for anchored in (offsets.BMonthEnd, offsets.BMonthBegin):
            if all(map(anchored().is_on_offset, index)) and index.day.nunique() > 1:
                return anchored(step)
        return pd.DateOffset(months=step)
    days = index.tz_localize(None).to_numpy().astype("M8[D]")
    gaps = np.diff(days).astype(int)
    if gaps.min() == 1 and index.day_of_week.max() < 5:
        return pd.offsets.BDay(_even_step(index, np.busday_count(days[:-1], days[1:])))
    if gaps.min() > 0:
        return pd.DateOffset(days=_even_step(index, gaps))
    seconds = (index[1:] - index[:-1]).total_seconds().to_numpy()
    return pd.Timedelta(seconds=_even_step(index, seconds))


def _even_step(index: pd.Index, steps: Any) -> Any:
    uneven = np.flatnonzero(steps > steps.min() * (1 + 1e-6))
    if uneven.size:
        raise ValueError(
            f"The dates skip a period between {index[uneven[0]]} and "
            f"{index[uneven[0] + 1]}, which would change the horizon. Add the missing "
            "rows and choose a `missing` mode. If each row is one period, as with trading "
            "days or codes like 200012, sort them and use reset_index(drop=True)."
        )
    return steps.min().item()
