"""Which column dates the rows."""

import re
from collections import defaultdict
from itertools import dropwhile
from typing import Any

from k3prf._input.date_text import DATE_NAMES, date_fields, is_date
from k3prf.datasets._cells import Row, placeholder
from k3prf.datasets._frequency import regularity
from k3prf.datasets._numbers import is_text
from k3prf.datasets._options import Options, advice

# Headings under which a plain number is a part of a year, and the letter that says so.
_PARTS = {"quarter": "Q", "qtr": "Q", "month": "M"}


def dates_in(rows: list[Row], column: int) -> list[Any]:
    return [row.at(column) for row in rows if is_date(row.at(column), bare=True)]


def is_headed_as_dates(rows: list[Row], column: int) -> bool:
    """Whether a word such as "date" stands anywhere above the column's last date."""
    cells = [row.at(column) for row in rows]
    last = len(cells)
    while last and not is_date(cells[last - 1], bare=True):
        last -= 1
    above = cells[:last] or cells
    return any(map(_is_heading, above))


def find_date_column(rows: list[Row], options: Options) -> int | None:
    """Return the column that dates the rows, or None if there is none."""
    if options.date_column is False:
        return None
    if options.date_column is not None:
        return _column_called(str(options.date_column), rows)
    candidates = _candidates(rows)
    if len(candidates) < 2:
        return next(iter(candidates), None)

    fullest = max(candidates, key=lambda j: len(dates_in(rows, j)))
    body = [row for row in rows if is_date(row.at(fullest), bare=True)]
    labels = [_labels(row) for row in body]
    dates = {j: dates_in(body, j) for j in candidates}
    most = max(len(set(found)) for found in dates.values())

    def merits(j: int) -> tuple[bool, bool, int, bool, int, bool]:
        wanted = not any(row.at(j) in options.exclude for row in rows)
        written = 2 * sum(map(is_date, dates[j])) > len(dates[j])
        credible = written or regularity(dates[j]) >= 0.5
        keys = {(row.at(j), label) for row, label in zip(body, labels, strict=True)}
        rows_told_apart = min(len(keys), len(dates[j]))
        distinct = len(set(dates[j]))
        # A "year" beside whole dates is only a part of them.
        headed = is_headed_as_dates(rows, j) and (written or distinct == most)
        return wanted, credible, rows_told_apart, headed, distinct, written

    return max(candidates, key=merits)


def _labels(row: Row) -> tuple[Any, ...]:
    return tuple(cell for cell in row.filled if is_text(cell) and not is_date(cell))


def _column_called(name: str, rows: list[Row]) -> int:
    for row in rows:
        if name in row.cells:
            return row.cells.index(name)
    for j in range(max(len(row.cells) for row in rows)):
        if name == placeholder(j):
            return j
    likeliest: str | bool = False
    if (dated := find_date_column(rows, Options())) is not None:
        headings = (row.at(dated) for row in rows if _is_heading(row.at(dated)))
        likeliest = next(headings, placeholder(dated))
    raise ValueError(
        f"No column is called {name!r}. Correct that name, or pass "
        f"{advice('date_column', likeliest)}."
    )


def _candidates(rows: list[Row]) -> list[int]:
    """Return the columns that are headed as dates, or hold them beside most numbers.

    Plain numbers such as 1959 count as dates only under such a heading, or on the left.
    """
    written = set()
    headed = set()
    for row in rows:
        for j, cell in enumerate(row.cells):
            if is_date(cell):
                written.add(j)
            elif _is_heading(cell):
                headed.add(j)

    body = [row for row in rows if row.has_figures(None)]
    found = headed | {j for j in written if _dates_most(body, j)}
    if body:
        leftmost = min(row.cells.index(row.filled[0]) for row in body[len(body) // 2 :])
        if _counts_periods(body, leftmost) or _parts_of_years(rows, leftmost):
            found.add(leftmost)
    return sorted(found)


def _is_heading(cell: Any) -> bool:
    return isinstance(cell, str) and cell[:1].isalpha() and bool(DATE_NAMES.fullmatch(cell))


def _dates_most(rows: list[Row], column: int) -> bool:
    """Whether a column dates most rows from its first written date on."""
    below = list(dropwhile(lambda row: not is_date(row.at(column)), rows))
    return 2 * len(dates_in(below, column)) >= max(len(below), 1)


def _counts_periods(rows: list[Row], column: int) -> bool:
    """Whether nearly all cells could be dates, or most are dates that advance evenly."""
    dates = dates_in(rows, column)
    share = len(dates) / len(rows)
    return share >= 0.9 or (share >= 0.5 and regularity(dates) >= 0.5)


def with_whole_dates(rows: list[Row], dated: int) -> tuple[list[Row], list[int]]:
    """Join years with the quarters or months beside them; return the columns used up."""
    found = _parts_of_years(rows, dated)
    if found is None:
        return rows, []
    column, dates = found
    joined = []
    for row in rows:
        cells = row.cells + [""] * (dated + 1 - len(row.cells))
        cells[dated] = dates.get(row.line, cells[dated])
        joined.append(Row(row.line, cells))
    return joined, [column]


def _parts_of_years(rows: list[Row], dated: int) -> tuple[int, dict[int, str]] | None:
    """Return a column that divides the years, and the whole date of each line."""
    if any(is_date(row.at(dated)) and row.has_figures(dated) for row in rows):
        return None
    # A year is often written only beside its first part.
    years = {}
    year = None
    for row in rows:
        if row.at(dated) != "":
            year = re.fullmatch(r"[12]\d{3}", str(row.at(dated)))
        if year:
            years[row.line] = year[0]
    if len(set(years.values())) == len(years):
        return None

    letters: dict[int, str] = defaultdict(str)
    for row in rows:
        if row.line not in years:
            for j, cell in enumerate(row.cells):
                letters[j] = _PARTS.get(str(cell).lower(), letters[j])
    body = [row for row in rows if row.line in years]
    for j in range(max(len(row.cells) for row in body)):
        dates = {r.line: _joined(years[r.line], r.at(j), letters[j]) for r in body}
        whole = {line: date for line, date in dates.items() if is_date(date)}
        if j != dated and 2 * len(whole) > len(dates):
            # A part of unknown form must not leave its row dated by the year alone.
            return j, {r.line: dates[r.line] for r in body if r.at(j) != ""}
    return None


def _joined(year: str, part: Any, letter: str) -> str:
    if str(part).isdigit():
        return f"{year} {letter}{part}"
    return f"{year} {part}"


def is_surely_dates(dates: list[Any]) -> bool:
    """Whether cells are written as dates, or count periods too evenly to be values."""
    if any(map(is_date, dates)):
        return True
    with_years = all("y" in (date_fields(date, bare=True) or ()) for date in dates)
    return with_years and len(set(dates)) >= 5 and regularity(dates) >= 0.9
