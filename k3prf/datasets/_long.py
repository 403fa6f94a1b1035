"""Long tables, with a row for each date and series, as one column for each series."""

import re
from typing import Any

from k3prf._runtime.checks import listing, warn
from k3prf.datasets._cells import Row
from k3prf.datasets._columns import Layout, holds_text, is_empty
from k3prf.datasets._options import advice

_VALUE = re.compile(r"(obs[_ ]?)?values?(:.*)?|observation", re.IGNORECASE)
_REMARK = re.compile(r"flag|status|comment|remark|note", re.IGNORECASE)


def telling_labels(rows: list[Row], labels: list[int], dates: list[Any]) -> list[int]:
    """Return the first labels that tell all rows of a date apart, or none if none do."""
    keys: list[tuple[Any, ...]] = [(date,) for date in dates]
    used: list[int] = []
    for j in labels:
        longer = [(*key, row.at(j)) for key, row in zip(keys, rows, strict=True)]
        tells_more = len(set(longer)) > len(set(keys)) or (len(rows) == 1 and not used)
        if tells_more and all(row.at(j) != "" for row in rows):
            keys = longer
            used.append(j)
    return used if len(set(keys)) == len(rows) else []


def series_name(row: Row, labels: list[int]) -> str:
    return "_".join(str(row.at(j)) for j in labels)


def has_labels(layout: Layout) -> bool:
    """Whether dates repeat, beside words that differ from row to row."""
    _, rows, dated, columns = layout
    if dated is None or len({row.at(dated) for row in rows}) == len(rows):
        return False
    text = [j for j in columns if holds_text(rows, j)]
    return any(len({row.at(j) for row in rows}) > 1 for j in text)


def from_long(layout: Layout, dated: int, exclude: list[str]) -> Layout:
    """Return a long table pivoted, and any other as it is."""
    names, rows, _, columns = layout
    dates = [row.at(dated) for row in rows]
    columns = [j for j in columns if names[j] and not is_empty(rows, j)]
    values = [j for j in columns if _VALUE.fullmatch(names[j])]
    # A few repeated dates are a mistake, unless a column is called "value".
    distinct = len(set(dates))
    if distinct == len(dates) or (2 * distinct > len(dates) + 1 and not values):
        return layout

    text = [j for j in columns if holds_text(rows, j)]
    numbers = [j for j in columns if j not in text]
    values = [j for j in values if j in numbers] or numbers
    codes = [j for j in numbers if j not in values and _is_code(rows, j)]
    labels = [j for j in text + codes if not _REMARK.search(names[j])]
    if not labels or not values:
        return layout
    labels = telling_labels(rows, labels, dates)
    if not labels:
        raise ValueError(
            "This is a long table, with several rows for a date, but its labels do not "
            "tell those rows apart. Keep one row for each date and series."
        )
    if len(values) > 1:
        ways = (
            f"{advice('exclude', exclude + [names[j] for j in values if j != kept])} for "
            f"{names[kept]}"
            for kept in values[:3]
        )
        raise ValueError(
            "This is a long table, with several rows for a date, and it has several "
            f"columns of values. Keep one: pass {' or '.join(ways)}."
        )
    if lost := [names[j] for j in numbers if j not in values + labels]:
        warn(
            f"The values of this long table are in {names[values[0]]}. Other columns of "
            f"numbers were left out: {listing(lost, 20)}."
        )
    return _pivoted(rows, dated, labels, values[0])


def _is_code(rows: list[Row], j: int) -> bool:
    """Whether numbers recur as a label does, rather than being measurements."""
    return 2 * len({row.at(j) for row in rows}) <= len(rows) + 1


def _pivoted(rows: list[Row], dated: int, labels: list[int], value: int) -> Layout:
    series: dict[tuple[Any, ...], str] = {}
    by_date: dict[Any, dict[tuple[Any, ...], Any]] = {}
    for row in rows:
        key = tuple(row.at(j) for j in labels)
        series[key] = series_name(row, labels)
        by_date.setdefault(row.at(dated), {})[key] = row.at(value)
    wide = [
        Row(0, [date, *(found.get(key, "") for key in series)])
        for date, found in by_date.items()
    ]
    return Layout(["date", *series.values()], wide, 0, list(range(1, len(series) + 1)))
