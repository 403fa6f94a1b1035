"""Tables with a row for each year, and a column for each month or quarter."""

from k3prf._input.date_text import date_fields, parse_dates
from k3prf._runtime.checks import listing, warn
from k3prf.datasets._cells import Row, placeholder
from k3prf.datasets._columns import Layout, holds_text, is_empty
from k3prf.datasets._frequency import written_unit
from k3prf.datasets._numbers import is_gap

_PER_YEAR = {"monthly": 12, "quarterly": 4}


def _parts(layout: Layout) -> list[int]:
    """Return the columns that are named as every month, or else quarter."""
    dates = {j: f"2001 {layout.names[j]}" for j in layout.columns}
    for unit, count in _PER_YEAR.items():
        parts = [
            j
            for j, date in dates.items()
            if date_fields(date) and written_unit(date) == unit
        ]
        if len(parts) == count and parse_dates([dates[j] for j in parts]).is_unique:
            return parts
    return []


def from_years(layout: Layout) -> Layout:
    """Return such a table as a column of values, beside any labels; any other as it is."""
    names, rows, dated, columns = layout
    if dated is None or not (parts := _parts(layout)):
        return layout
    if any(written_unit(row.at(dated)) != "annual" for row in rows):
        return layout

    others = [j for j in columns if j not in parts and not is_empty(rows, j)]
    labels = [j for j in others if holds_text(rows, j)]
    if lost := [names[j] or placeholder(j) for j in others if j not in labels]:
        warn(f"Columns that are no part of a year were left out: {listing(lost)}.")

    def date(row: Row, part: int) -> str:
        return f"{(date_fields(row.at(dated), bare=True) or {})['y']} {names[part]}"

    cells = [[date(r, j), r.at(j), *(r.at(k) for k in labels)] for r in rows for j in parts]
    periods = parse_dates([one[0] for one in cells])
    # The first and the last year may be incomplete.
    known = periods[[not is_gap(one[1]) for one in cells]]
    inside = (periods >= known.min()) & (periods <= known.max())
    stacked = [
        Row(0, one) for one, is_inside in zip(cells, inside, strict=True) if is_inside
    ]
    new_names = ["date", "value", *(names[j] for j in labels)]
    return Layout(new_names, stacked, 0, list(range(1, len(new_names))))
