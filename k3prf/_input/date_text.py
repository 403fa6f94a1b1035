"""Reading dates as people write them."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from k3prf._runtime.checks import warn

DATE_NAMES = re.compile(
    r"(sas|observation[_ ]?|ref[_ ]?)?dates?|(time[_ ]?)?period|time(stamp)?|"
    r"yyyy(mm(dd)?|q)?|year|quarter|month|datum|fecha",
    re.IGNORECASE,
)
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_YEAR = r"(?P<y>[12]\d{3})"
_SHORT = r"(?P<y>[12]\d{3}|\d\d)"
_NAME = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?"
_TIME = (
    r"(?:[ t]+(?P<time>\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?)(?:z|[+-]\d\d:?\d\d)?)?"
)
# a and b are day and month in an unknown order; p is a quarter or a month.
_FORMS = [
    re.compile(form)
    for form in (
        rf"{_YEAR}[-/.] ?(?P<m>\d\d?)[-/.] ?(?P<d>\d\d?){_TIME}",
        rf"(?P<a>\d\d?)[-/.] ?(?P<b>\d\d?)[-/.] ?{_SHORT}{_TIME}",
        rf"{_YEAR}[-:/._ ]?q(?P<q>[1-4])",
        rf"q(?P<q>[1-4])[-:/._ ]?{_YEAR}",
        rf"{_YEAR}(?:[-/]|[-:_ ]?m)(?P<m>\d\d?)",
        rf"{_YEAR}:(?P<p>\d\d?)",
        rf"(?P<m>\d\d?)[-/]{_YEAR}",
        rf"(?P<d>\d\d?)\.?[- ]?{_NAME}[-, ]*{_SHORT}{_TIME}",
        rf"{_NAME} (?P<d>\d\d?),? {_YEAR}{_TIME}",
        rf"{_NAME}[- ]{_SHORT}",
        rf"{_YEAR}[- ]{_NAME}",
        rf"{_YEAR}[- ]?w(?P<week>\d\d?)",
        rf"{_YEAR}[- ]?[hs](?P<half>[12])",
    )
]
# These also read as plain numbers, so they count only where a date is expected.
_BARE_FORMS = [
    re.compile(form)
    for form in (
        rf"{_YEAR}(?:\.0+)?",
        rf"{_YEAR}(?P<share>\.(?:25|5|75))0*",
        rf"{_YEAR}(?P<m>0[1-9]|1[0-2])(?P<d>[0-3]\d)?",
        r"(?P<serial>[1-7]\d{4})(?:\.0+)?",
        rf"(?P<m>\d\d)\.{_YEAR}",
        rf"{_YEAR}\.(?P<dot>0[1-9]|1[0-2]|[1-4])",
    )
]
_EXCEL_EPOCH = dt.datetime(1899, 12, 30)


class _Reading(NamedTuple):
    dates: pd.DatetimeIndex | None
    problem: str = ""


def date_fields(cell: Any, bare: bool = False) -> dict[str, str] | None:
    """Return the parts of a date, or None if `cell` is not written like one."""
    text = " ".join(str(cell).lower().split())
    for form in _FORMS + _BARE_FORMS if bare else _FORMS:
        if match := form.fullmatch(text):
            return {k: v for k, v in match.groupdict().items() if v is not None}
    return None


def parse_dates(
    cells: Sequence[Any], dayfirst: bool | None = None, monthly: bool = False
) -> pd.Index:
    """Return periods for annual to monthly dates, and timestamps for others.

    `monthly` says that no two dates share a month, which can settle their order.
    """
    parts = [date_fields(cell, bare=True) or {} for cell in cells]
    _complete_years(parts)
    parts = _reinterpret(parts)
    quarterly = all(int(part.get("p", 0)) <= 4 for part in parts)
    orders = (False, True) if dayfirst is None else (dayfirst,)
    readings = [_read(cells, parts, order, quarterly) for order in orders]
    options = [reading.dates for reading in readings if reading.dates is not None]
    if not options:
        raise ValueError(
            f"{' and '.join(dict.fromkeys(r.problem for r in readings))}. Correct it, "
            "and write all dates the same way."
        )
    if len(options) == 2 and not options[0].equals(options[1]):
        fits = _distinct_months if monthly else _evenly_spaced
        settled = [dates for dates in options if fits(dates)]
        if len(settled) != 1:
            example = cells[int(np.argmax(options[0] != options[1]))]
            raise ValueError(
                f"The date {str(example)!r} can be read with the day or the month "
                "first, and the other dates do not settle it. Pass dayfirst=True or "
                "dayfirst=False."
            )
        options = settled
    return _as_periods(options[0], parts)


def standard_date(text: str, dayfirst: bool | None) -> str:
    """Rewrite one date as 1959, 1959Q1, 1959-03 or 1959-03-31."""
    part = date_fields(text, bare=True) or {}
    if not part.keys() & {"a", "d", "serial"}:
        return str(parse_dates([text])[0])
    _complete_years([part])
    orders = (False, True) if dayfirst is None else (dayfirst,)
    readings = (_read([text], [part], order, False).dates for order in orders)
    days = {str(dates[0].date()) for dates in readings if dates is not None}
    if len(days) != 1:
        raise ValueError(f"{text!r} is ambiguous or no date. Write it as 1959-03-31.")
    return days.pop()


def _reinterpret(parts: list[dict[str, str]]) -> list[dict[str, str]]:
    """Recognise the forms that only a whole column gives away."""
    if len(parts) < 2:
        return parts
    if all(set(p) == {"y", "m"} and (int(p["y"]) + 1) % 100 == int(p["m"]) for p in parts):
        return [{"y": part["y"]} for part in parts]  # fiscal years, such as 2000/01
    if all(len(p.get("dot", "")) == 1 for p in parts):
        return [{"y": p["y"], "q": p["dot"]} for p in parts]  # 1959.1 to 1959.4
    if all(re.fullmatch(r"[12]\d{3}[1-4]", part.get("serial", "")) for part in parts):
        quarters = [{"y": p["serial"][:4], "q": p["serial"][4]} for p in parts]
        if np.diff(sorted(4 * int(p["y"]) + int(p["q"]) for p in quarters)).min() <= 1:
            return quarters  # such as 19471, not Excel's day numbers
    return parts


def _complete_years(parts: list[dict[str, str]]) -> None:
    short = [part for part in parts if len(part.get("y", "")) == 2]
    latest = dt.date.today().year + 1
    for part in short:
        part["y"] = str(latest - (latest - int(part["y"])) % 100)
    if short:
        years = [part["y"] for part in short]
        warn(
            f"Two-digit years were read as {min(years)} to {max(years)}. Write four "
            "digits if that is wrong."
        )


def _read(
    cells: Sequence[Any], parts: list[dict[str, str]], dayfirst: bool, quarterly: bool
) -> _Reading:
    dates = []
    for cell, part in zip(cells, parts, strict=True):
        try:
            dates.append(_timestamp(part, dayfirst, quarterly))
        except (KeyError, ValueError):
            order = f" with the {'day' if dayfirst else 'month'} first"
            return _Reading(None, f"{str(cell)!r} is no date{order * ('a' in part)}")
    return _Reading(pd.DatetimeIndex(dates))


def _timestamp(part: dict[str, str], dayfirst: bool, quarterly: bool) -> dt.datetime:
    if "serial" in part:
        return _EXCEL_EPOCH + dt.timedelta(int(part["serial"]))
    if "week" in part:
        return dt.datetime.fromisocalendar(int(part["y"]), int(part["week"]), 1)
    month, day = int(part.get("m", 1)), int(part.get("d", 1))
    if "a" in part:
        month, day = (int(part[key]) for key in ("ba" if dayfirst else "ab"))
    elif "q" in part:
        month = 3 * int(part["q"])
    elif "half" in part:
        month = 6 * int(part["half"]) - 5
    elif "dot" in part:
        month = int(part["dot"].ljust(2, "0"))  # spreadsheets cut 2001.10 to 2001.1
    elif "share" in part:
        month = 1 + round(12 * float(part["share"]))
    elif "p" in part:
        month = int(part["p"]) * (3 if quarterly else 1)
    elif "name" in part:
        month = _MONTHS.index(part["name"]) + 1
    date = dt.datetime(int(part["y"]), month, day)
    if "time" in part:
        return dt.datetime.combine(date, pd.Timestamp(part["time"]).time())
    return date


def month_numbers(dates: pd.DatetimeIndex) -> Any:
    """Count months, so that differences are numbers of months."""
    return np.asarray(dates.year * 12 + dates.month, np.int64)


def _distinct_months(dates: pd.DatetimeIndex) -> bool:
    distinct = dates.unique()
    return len(set(month_numbers(distinct))) == len(distinct)


def _evenly_spaced(dates: pd.DatetimeIndex) -> bool:
    dates = dates.unique().sort_values()
    if _distinct_months(dates):
        return len(set(np.diff(month_numbers(dates)))) <= 1
    # Days or weeks, allowing for weekends and holidays.
    steps = np.diff(dates.to_numpy()) / np.timedelta64(1, "D")
    return bool(steps.max() <= steps.min() + 4)


def _as_periods(dates: pd.DatetimeIndex, parts: list[dict[str, str]]) -> pd.Index:
    if not _distinct_months(dates):
        return dates
    step = int(np.gcd.reduce(np.diff(month_numbers(dates)), initial=0))
    if all("q" in part for part in parts):
        return dates.to_period("Q")
    if all(set(part) == {"y"} for part in parts) or (step and step % 12 == 0):
        return dates.to_period("Y")
    return dates.to_period("Q" if step and step % 3 == 0 else "M")
