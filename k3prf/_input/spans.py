"""Finding dates as people name them: "2020", "2020Q2", a timestamp or a label."""

import datetime as dt
from typing import Any

import numpy as np
import pandas as pd

from k3prf._input.date_text import date_fields, standard_date
from k3prf._input.labels import is_dated, is_ordered
from k3prf._runtime.types import Mask


def _moments(date: Any) -> tuple[pd.Timestamp, pd.Timestamp]:
    """Return the first and the last moment that a date covers."""
    if isinstance(date, dt.date | np.datetime64):
        moment = pd.Timestamp(date).tz_localize(None)
        return moment, moment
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
    # A row counts if any moment of it does: from `first` to `last`.
    first = last = dates
    if isinstance(dates, pd.PeriodIndex):
        first, last = dates.start_time, dates.end_time
    elif isinstance(dates, pd.DatetimeIndex):
        first = last = dates.tz_localize(None)
    if is_dated(dates) and start is not None:
        start, _ = _moments(start)
    if is_dated(dates) and end is not None:
        _, end = _moments(end)
    flags = np.ones(len(dates), bool)
    try:
        if start is not None:
            flags &= last >= start
        if end is not None:
            flags &= first <= end
    except TypeError as error:
        raise ValueError(
            f"The rows are numbered, like {dates[-1]}. Give such numbers."
        ) from error
    return flags


def _is_span(wanted: Any) -> bool:
    """Whether this is a start and an end, and not a pair of spans."""
    is_pair = isinstance(wanted, tuple) and len(wanted) == 2
    return is_pair and not isinstance(wanted[0], tuple | slice)


def named(dates: pd.Index, wanted: Any) -> Mask:
    """Flag a date, a span as a pair or slice, or a list of those. Each must match some."""
    if isinstance(wanted, slice):
        wanted = (wanted.start, wanted.stop)
    if _is_span(wanted):
        found = within(dates, *wanted)
    elif isinstance(wanted, str) or not np.iterable(wanted):
        found = within(dates, wanted, wanted)
    else:
        found = np.zeros(len(dates), bool)
        for item in wanted:
            found |= named(dates, item)
        return found
    if not found.any():
        raise ValueError(f"{wanted!r} is not among the dates, {dates[0]} to {dates[-1]}.")
    return found


def place_of(dates: pd.Index, date: Any) -> int:
    """Return the place of the one date that `date` names, or -1."""
    if pd.isna(date):
        return -1
    flags = within(dates, date, date) if is_ordered(dates) else dates == date
    found = np.flatnonzero(flags)
    return int(found[0]) if len(found) == 1 else -1
