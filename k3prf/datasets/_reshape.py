"""Long tables, and tables with dates across the top, as one column for each series."""

import re
from collections import Counter
from itertools import pairwise
from typing import Any

from k3prf._input.date_text import DATE_NAMES, date_fields
from k3prf.datasets._cells import Row
from k3prf.datasets._layout import holds_text
from k3prf.datasets._numbers import is_gap, is_text, is_value

_VALUE = re.compile(r"(obs[_ ]?)?values?|observation", re.IGNORECASE)
_REMARK = re.compile(r"flag|status|comment|remark|note", re.IGNORECASE)
# Column names, and rows that start with their date.
Wide = tuple[list[str], list[Row]]


def _series_names(rows: list[Row], labels: list[int], dates: list[Any]) -> list[str] | None:
    """Name each row's series by the first labels that tell all rows of a date apart."""
    keys: list[tuple[Any, ...]] = [()] * len(rows)
    distinct = len(set(dates))
    for j in labels:
        longer = [(*key, row.at(j)) for key, row in zip(keys, rows, strict=True)]
        count = len(set(zip(dates, longer, strict=True)))
        if (count > distinct or len(rows) == 1 == len(longer[0])) and all(
            row.at(j) != "" for row in rows
        ):
            keys, distinct = longer, count
    return (
        ["_".join(map(str, k)) for k in keys] if distinct == len(rows) and keys[0] else None
    )


def with_whole_dates(
    names: list[str], body: list[Row], dated: int
) -> tuple[list[str], list[Row], int]:
    """Join a column of years that repeat with one of their quarters or months."""
    years = [str(row.at(dated)) for row in body]
    if len(set(years)) == len(years) or not all(re.fullmatch(r"\d{4}", y) for y in years):
        return names, body, dated
    for j, name in enumerate(names):
        letter = {"quarter": "Q", "qtr": "Q", "month": "M"}.get(name.lower(), "")
        parts = [str(row.at(j)) for row in body]
        parts = [letter * part.isdigit() + re.sub("^Q0", "Q", part) for part in parts]
        dates = [f"{year} {part}" for year, part in zip(years, parts, strict=True)]
        if j != dated and 2 * sum(bool(date_fields(date)) for date in dates) > len(dates):
            rest = [k for k in range(len(names)) if k not in (j, dated)]
            rows = [
                Row(r.line, [d, *map(r.at, rest)]) for d, r in zip(dates, body, strict=True)
            ]
            return ["date", *(names[k] for k in rest)], rows, 0
    return names, body, dated


def from_long(
    names: list[str], body: list[Row], dated: int, exclude: list[str]
) -> Wide | None:
    """Return a table with a row for each date and series; None if it is no such table."""
    dates = [row.at(dated) for row in body]
    if 2 * len(set(dates)) > len(dates) + 1 and not any(map(_VALUE.fullmatch, names)):
        return None
    if len(set(dates)) == len(dates):
        return None
    others = [j for j, n in enumerate(names) if n and j != dated and n not in exclude]
    others = [j for j in others if not all(is_gap(row.at(j)) for row in body)]
    values = [j for j in others if _VALUE.fullmatch(names[j])]
    values = values or [j for j in others if not holds_text(body, j)]
    labels = [j for j in others if j not in values and not _REMARK.search(names[j])]
    labels.sort(key=lambda j: not holds_text(body, j))
    if not labels:
        return None
    series = _series_names(body, labels, dates)
    forms = {frozenset(date_fields(date, bare=True) or ()) for date in set(dates)}
    if len(values) != 1 or series is None or len(forms) > 1:
        raise ValueError(
            "This is a long table, with several rows for a date. It is read only if it has "
            "one column of values, one frequency, and labels that tell its series apart. "
            "Leave other columns out with exclude=, or pivot it."
        )
    found = {
        (d, s): row.at(values[0]) for d, s, row in zip(dates, series, body, strict=True)
    }
    columns = list(Counter(series))
    rows = [Row(0, [d, *(found.get((d, s), "") for s in columns)]) for d in Counter(dates)]
    return ["date", *columns], rows


def _heading_date(cell: Any) -> str | None:
    text = re.sub(r" ?\[YR\d+\]$", "", str(cell))  # the World Bank's "2001 [YR2001]"
    return text if "y" in (date_fields(text, bare=True) or {}) else None


def from_across(rows: list[Row], header: int | None) -> Wide | None:
    """Return a table whose dates run across the top; None if it is no such table."""
    for k, (top, below) in enumerate(pairwise(rows[:50])):
        places = [j for j, cell in enumerate(top.cells) if _heading_date(cell)]
        if header not in (None, top.line) or len(places) < 2 or not places[0]:
            continue
        labels = below.cells[: places[0]]
        if any(date_fields(cell, True) for cell in (*labels[:1], *top.cells[: places[0]])):
            return None  # dates run down, and the headings are vintages or maturities
        values = [
            cell for cell in top.cells[places[0] :] if is_value(cell) and not is_gap(cell)
        ]
        if (
            any(map(is_text, labels))
            and len(places) >= len(values)
            and places == list(range(places[0], places[-1] + 1))
        ):
            if any(DATE_NAMES.fullmatch(str(c)) for row in rows[:k] for c in row.cells):
                return None
            return _transposed(top, rows[k + 1 :], places)
    return None


def _transposed(top: Row, rows: list[Row], places: list[int]) -> Wide:
    rows = [row for row in rows if any(row.at(j) != "" for j in places)]
    series = _series_names(rows, list(range(places[0])), [0] * len(rows)) if rows else None
    if series is None or any(len(row.cells) <= places[-1] for row in rows):
        raise ValueError(
            "This table has its dates across the top. It is read only if each row is "
            "whole, and has labels that no other has. Mend that, or transpose it."
        )
    dated = ([_heading_date(top.cells[j]), *(row.cells[j] for row in rows)] for j in places)
    return ["date", *series], [Row(0, cells) for cells in dated]
