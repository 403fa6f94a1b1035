"""Finding dates as people name them: "2020", "2020Q2", a timestamp or a label."""

import datetime as dt
from typing import Any

import numpy as np
import pandas as pd

from k3prf._input.date_text import date_fields, standard_date
from k3prf._input.labels import is_dated, is_ordered
from k3prf._runtime.types import Mask


def _ends(date: Any) -> tuple[pd.Timestamp, pd.Timestamp]:
    if isinstance(date, dt.date | np.datetime64):
        return (pd.Timestamp(date).tz_localize(None),) * 2
    if not isinstance(date, pd.Period):
        fields = date_fields(date, bare=True)
        if fields is None:
            raise ValueError(f'{date!r} is no date. Write it like "2020" or "2020-03".')
        date = pd.Period(date if "time" in fields else standard_date(str(date), None))
    return date.start_time, date.end_time


def within(dates: pd.Index, start: Any, end: Any) -> Mask:
    """Flag the dates from `start` to `end`, both included; None is open."""
    if not is_ordered(dates):
        return np.isin(dates, dates[dates.slice_indexer(start, end)])
    first = last = dates
    if is_dated(dates):
        start, end = (v if v is None else _ends(v)[k] for k, v in enumerate((start, end)))
        periods = isinstance(dates, pd.PeriodIndex)
        first, last = (
            (dates.start_time, dates.end_time) if periods else [dates.tz_localize(None)] * 2
        )
    try:
        return (
            np.ones(len(dates), bool)
            & (start is None or last >= start)
            & (end is None or first <= end)
        )
    except TypeError as error:
        raise ValueError(
            f"The rows are numbered, like {dates[-1]}. Give such numbers."
        ) from error


def named(dates: pd.Index, wanted: Any) -> Mask:
    """Flag a date, a span as a pair or slice, or a list of those. Each must match some."""
    if isinstance(wanted, slice):
        wanted = (wanted.start, wanted.stop)
    span = (
        isinstance(wanted, tuple)
        and len(wanted) == 2
        and not isinstance(wanted[0], tuple | slice)
    )
    if np.iterable(wanted) and not span and not isinstance(wanted, str):
        return np.any(
            [np.zeros(len(dates), bool), *(named(dates, w) for w in wanted)], axis=0
        )
    found = within(dates, *(wanted if span else (wanted, wanted)))
    if not found.any():
        raise ValueError(f"{wanted!r} is not among the dates, {dates[0]} to {dates[-1]}.")
    return found


def place_of(dates: pd.Index, date: Any) -> int:
    """Return the place of the one date that `date` names, or -1."""
    if pd.isna(date):
        return -1
    found = np.flatnonzero(
        within(dates, date, date) if is_ordered(dates) else dates == date
    )
    return int(found[0]) if len(found) == 1 else -1
