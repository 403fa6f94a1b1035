"""What an index is: dates, numbers in order, or mere labels."""

import datetime as dt
import re
from typing import Any

import numpy as np
import pandas as pd

from k3prf._input.date_text import AmbiguousDates, date_fields, parse_dates
from k3prf._runtime.checks import listing, warn

_YEAR = re.compile(r"(?<!\d)(?:1[6-9]|2[01])\d\d(?!\d)")
_CODE = re.compile(r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])([0-3]\d)?")
_MONTH_AFTER_DOT = re.compile(r"\d{4}\.(0[1-9]|1[12]?)")
PIVOT = (
    "If the table is long, with a row for each date and series, pivot it to one column "
    "for each series."
)


def as_dates(index: pd.Index) -> pd.Index:
    """Turn dates of any dtype into pandas' own, and numbers into NumPy's."""
    if is_dated(index) or isinstance(index, pd.RangeIndex) or not len(index):
        return index
    if isinstance(index, pd.MultiIndex):
        return as_dates(index.get_level_values(0)) if index.nlevels == 1 else index
    if isinstance(index, pd.IntervalIndex):
        return as_dates(index.left) if is_dated(index.left) else index
    if not isinstance(index.dtype, np.dtype) or index.dtype == object:
        index = _from_objects(index)
    if index.dtype.kind == "f" and (index % 1 == 0).all():
        return index.astype(np.int64)
    return index


def _from_objects(index: pd.Index) -> pd.Index:
    values = [v.decode() if isinstance(v, bytes) else v for v in index.tolist()]
    plain = pd.Index(values, name=index.name, tupleize_cols=False)
    known = plain.dropna()
    if plain.dtype.kind != "O" or is_dated(plain) or not len(known):
        return plain
    if all(isinstance(v, dt.date | np.datetime64) for v in known):
        zoned = any(getattr(v, "tzinfo", None) for v in known)
        return pd.to_datetime(plain, utc=zoned)
    if date_fields(known[0]) or all(map(tells_year, known)):
        return _parsed(plain)
    return index


def tells_year(label: Any) -> bool:
    """Whether a label reads as a date with a year, bare ones such as 200012 included."""
    fields = date_fields(label, bare=True)
    return fields is not None and "y" in fields


def _parsed(index: pd.Index) -> pd.Index:
    try:
        return parse_dates(list(index)).rename(index.name)
    except AmbiguousDates as error:
        raise ValueError(
            f"The index holds text that cannot be read as dates. {error} Convert it with "
            "pandas.to_datetime, and dayfirst=True or dayfirst=False."
        ) from error
    except ValueError as error:
        raise ValueError(
            "The index holds text that cannot be read as dates; convert it with "
            f"pandas.to_datetime. {error}"
        ) from error


def as_times(index: pd.Index) -> pd.Index:
    """Read an index that must tell time, where 200012 and 2000.12 are months too."""
    if index.dtype.kind in "iuf" and len(index):
        form = _MONTH_AFTER_DOT if index.dtype.kind == "f" else _CODE
        if all(form.fullmatch(str(v)) for v in index):
            return _parsed(index)
    return index


def require_oldest_first(index: pd.Index) -> None:
    """Refuse labels that look like dates of an unknown form, unless their years rise."""
    years = [_YEAR.search(str(label)) for label in index]
    if not all(years):
        return
    steps = np.diff([int(year[0]) for year in years if year])
    problem = f"Labels such as {index[0]!r} look like dates, but their form is unknown"
    advice = "Convert them with pandas.to_datetime or pandas.PeriodIndex."
    if (steps < 0).any():
        raise ValueError(f"{problem}, and the rows are not oldest first. {advice}")
    warn(f"{problem}, so each row is taken as the period after the last. {advice}")


def like(index: pd.Index, own: pd.Index | None) -> pd.Index:
    """Write the dates of new rows the way that a model's own are written."""
    if own is None or not is_dated(own):
        return index
    index = as_times(index)
    if isinstance(own, pd.PeriodIndex) and isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None).to_period(own.freq)
    if isinstance(own, pd.DatetimeIndex) and isinstance(index, pd.PeriodIndex):
        index = _stamped_like(index, own)
    if isinstance(own, pd.DatetimeIndex) and isinstance(index, pd.DatetimeIndex):
        if index.tz and own.tz:
            return index.tz_convert(own.tz)
        return index.tz_localize(own.tz)
    return index


def _stamped_like(periods: pd.PeriodIndex, own: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Date each period as far into it as the last of `own` lies in its period."""
    last = own[-1:].tz_localize(None)
    start = last.to_period(periods.freq).to_timestamp()
    if last.is_month_end[0] and last[0] != start[0]:
        return periods.to_timestamp(how="end").normalize()
    return periods.to_timestamp() + (last[0] - start[0])


def require_one_period(date: Any, length: pd.Timedelta, way_out: str = "") -> None:
    """Refuse a date such as "2027" that holds several periods of a given `length`."""
    if not isinstance(date, str | int | pd.Period):
        return
    span = date if isinstance(date, pd.Period) else pd.Period(str(date))
    if span.end_time - span.start_time > 1.5 * length:
        raise ValueError(
            f"{date} holds several of the periods that are forecast. Name one{way_out}."
        )


def label(date: Any) -> str:
    """Write a date without a time of midnight."""
    return str(date).removesuffix(" 00:00:00")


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
            f". Keep one row for each date. {PIVOT}"
        )


def agree(own: pd.DataFrame, new: pd.DataFrame) -> bool:
    """Whether rows that share a label hold the same values, gaps apart."""
    places = own.index.get_indexer(new.index)
    shared = places >= 0
    before = own.to_numpy()[places[shared]]
    after = new.to_numpy()[shared]
    seen = ~(pd.isna(before) | pd.isna(after))
    if before.dtype.kind == after.dtype.kind == "f":
        return bool(np.allclose(before[seen], after[seen], atol=0))
    return all(before[seen] == after[seen])


def same_sample(own: pd.DataFrame, new: pd.DataFrame) -> bool:
    """Whether the labels of new rows place them among a model's own.

    Dates do. Row numbers recur in unrelated frames, so they alone prove nothing.
    """
    return is_dated(new.index) or agree(own, new)
