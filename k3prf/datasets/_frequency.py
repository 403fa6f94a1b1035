"""The frequency at which dates advance, and the choice among several."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import groupby, pairwise
from typing import Any

import numpy as np
import pandas as pd

from k3prf._input.calendars import as_days
from k3prf._input.date_text import date_fields, day_numbers
from k3prf._runtime.checks import warn
from k3prf.datasets._cells import Row
from k3prf.datasets._options import Options, advice, choices

# The fewest and the most days from one date to the next.
_DAYS = {
    "annual": (360, 371),
    "semiannual": (178, 187),
    "quarterly": (86, 95),
    "monthly": (26, 35),
    "weekly": (5, 9),
    "daily": (1, 4),
}
FREQUENCIES = tuple(_DAYS)
# This many equal steps in a row show a frequency, where fewer may be missing rows.
_STRETCH = 4
_EVEN = 0.6  # the share of steps that are like the one before, in a calendar with gaps


def _step(days: int) -> str | None:
    for name, (fewest, most) in _DAYS.items():
        if fewest <= abs(days) <= most:
            return name
    return None


def _steps(days: Sequence[int]) -> list[str | None]:
    return [_step(later - earlier) for earlier, later in pairwise(days)]


def _usual_step(days: Sequence[int]) -> tuple[str | None, float]:
    """Return the commonest frequency between neighbours, and its share of all steps."""
    steps = _steps(list(dict.fromkeys(days)))
    tally = Counter(step for step in steps if step)
    if not tally:
        return None, 0.0
    name, count = tally.most_common(1)[0]
    return name, count / len(steps)


def _days(dates: Sequence[Any], dayfirst: bool | None = None) -> list[int]:
    """Count days, with day and month in the order that spaces them more evenly."""
    return max(day_numbers(dates, dayfirst), key=lambda d: _usual_step(d)[1], default=[])


def regularity(dates: Sequence[Any]) -> float:
    """Return the share of the dates that follow the one before at one frequency."""
    return _usual_step(_days(dates))[1]


def _is_irregular(days: Sequence[int]) -> bool:
    """Whether most steps differ from the one before, by more than a calendar would."""
    steps = np.diff(sorted(set(days)))
    if len(steps) <= _STRETCH:
        return False
    shorter, longer = np.minimum(steps[1:], steps[:-1]), np.maximum(steps[1:], steps[:-1])
    return bool(np.mean((longer <= _DAYS["daily"][1]) | (longer <= 1.25 * shorter)) < _EVEN)


def warn_if_irregular(dates: pd.Index) -> None:
    """Such dates are those of events, or else the column was misread."""
    if _is_irregular([day.toordinal() for day in as_days(dates)]):
        first, last = as_days(dates)[[0, -1]].date
        warn(
            f"The dates, {first} to {last}, are irregular. Check that they are the table's "
            "dates. If each value holds until the next, carry it forward before you model "
            'it: panel.resample("D").ffill() gives days, whose means you can take by month.'
        )


def written_unit(date: Any) -> str:
    """Return the frequency that a date's form suggests, such as quarterly for 1959Q1."""
    fields = set(date_fields(date, bare=True) or ())
    if fields == {"y"}:
        return "annual"
    if "half" in fields:
        return "semiannual"
    if fields & {"q", "share"}:
        return "quarterly"
    if "week" in fields:
        return "weekly"
    if fields & {"d", "a", "serial"}:
        return "daily"
    return "monthly"


def frequencies(dates: Sequence[Any], dayfirst: bool | None) -> list[str]:
    """Return each date's frequency, from its form and from the spacing of its like."""
    distinct = list(dict.fromkeys(dates))
    by_unit = defaultdict(list)
    for date in distinct:
        by_unit[written_unit(date)].append(date)
    if len(by_unit) > 1 and len(distinct) > 2:
        first, *later = _steps(_days(distinct, dayfirst)) or [None]
        if first and set(later) == {first}:  # one frequency, written in several ways
            return [first] * len(dates)
    if any("share" in (date_fields(d, True) or ()) for d in by_unit.get("quarterly", ())):
        by_unit["quarterly"] += by_unit.pop("annual", [])  # 1959 comes before 1959.25

    found = {}
    for unit, alike in by_unit.items():
        name = None
        if unit in ("daily", "monthly"):  # a day or a month may stand for a longer period
            name = _usual_step(sorted(_days(alike, dayfirst)))[0]
        found.update(dict.fromkeys(alike, name or unit))
    return [found[date] for date in dates]


def _stretches(dates: Sequence[Any], dayfirst: bool | None) -> list[str] | None:
    """Return each date's frequency, if dates of one form change theirs on the way."""
    starts = {}
    first = 0
    for name, equal in groupby(_steps(_days(dates, dayfirst))):
        count = len(list(equal))
        if name and count >= _STRETCH:
            starts[first] = name
        first += count
    if len(set(starts.values())) < 2:
        return None
    current = starts[min(starts)]
    found = []
    for k in range(len(dates)):
        current = starts.get(k, current)
        found.append(current)
    return found


def without_stray_top(rows: list[Row], dated: int, dayfirst: bool | None) -> list[Row]:
    """Leave out a heading that starts with a date, such as the day of release."""
    days = _days([row.at(dated) for row in rows], dayfirst)
    rest = days[1:]
    if len(rest) <= _STRETCH or _is_ordered(days) or not _is_ordered(rest):
        return rows
    # A row of data that is merely out of place fits among the others.
    if _usual_step(rest)[1] < 1 or _usual_step(sorted(days))[1] == 1:
        return rows
    warn(
        f"The date {str(rows[0].at(dated))!r} does not fit those after it. It was taken as "
        "a heading, and its numbers were left out."
    )
    return rows[1:]


def _is_ordered(days: list[int]) -> bool:
    return sorted(days) in (days, days[::-1])


def at_one_frequency(
    rows: list[Row], dated: int, options: Options, labelled: bool = False
) -> list[Row]:
    """Keep the frequency asked for, or else the one with the most rows of numbers.

    Where `labelled` rows belong to several series, their order says nothing of time.
    """
    dates = [row.at(dated) for row in rows]
    found = frequencies(dates, options.dayfirst)
    one_form = len(set(found)) == 1
    if one_form and not labelled and not _is_irregular(_days(dates, options.dayfirst)):
        found = _stretches(dates, options.dayfirst) or found
    sizes = Counter(found)
    if options.frequency is not None and options.frequency not in sizes:
        raise ValueError(
            f"The table has no {options.frequency} dates. "
            f"Pass {choices('frequency', sizes)}."
        )
    if len(sizes) == 1:
        return rows

    chosen = options.frequency
    if chosen is None:
        counts = ", ".join(f"{count} {name}" for name, count in sizes.items())
        if one_form and len(set(dates)) == len(dates):
            warn(
                f"The dates change their frequency ({counts}). Every row was kept, so the "
                f"index skips periods. To keep one, pass {choices('frequency', sizes)}."
            )
            return rows
        filled = Counter(
            name for name, row in zip(found, rows, strict=True) if row.has_figures(dated)
        )
        chosen = max(sizes, key=lambda name: filled[name])
        others = [name for name in sizes if name != chosen]
        warn(
            f"The table has dates of several frequencies ({counts}), and only the {chosen} "
            f"ones were read. Pass {choices('frequency', others)} for others, or "
            f"{advice('frequency', chosen)} to confirm these."
        )
    return [row for row, name in zip(rows, found, strict=True) if name == chosen]
