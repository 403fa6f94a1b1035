"""Which columns are series: those of numbers, and none of text or of dates."""

from collections import Counter
from collections.abc import Iterable
from itertools import count
from typing import NamedTuple

from k3prf._input.date_text import DATE_NAMES, date_fields, is_date
from k3prf._runtime.checks import listing, warn
from k3prf.datasets._cells import Row, placeholder
from k3prf.datasets._numbers import is_abbreviated, is_gap, is_text
from k3prf.datasets._options import advice


class Layout(NamedTuple):
    """A table with one row for each date. Rows that were reshaped have line 0."""

    names: list[str]
    rows: list[Row]
    dated: int | None
    columns: list[int]  # those that are still to be read


def holds_text(rows: list[Row], j: int) -> bool:
    """Whether a column has words or dates, and nothing that is meant as a number."""
    cells = (row.at(j) for row in rows if not is_gap(row.at(j)))
    return is_text(next(cells, 0)) and all(map(is_text, cells))


def is_empty(rows: list[Row], j: int) -> bool:
    return all(is_gap(row.at(j)) for row in rows)


def holds_dates(rows: list[Row], j: int, name: str, dated: int | None) -> bool:
    """Whether a column has dates alone, be they plain numbers such as 1959."""
    if is_empty(rows, j):
        return False
    headed = dated is not None and bool(DATE_NAMES.fullmatch(name))
    if all(is_date(row.at(j), bare=headed) or is_gap(row.at(j)) for row in rows):
        return True
    if dated is not None:
        return _follows_the_years(rows, j, dated)
    # Dates that could not all be read are no series either.
    cells = [row.at(j) for row in rows if not is_gap(row.at(j))]
    dates = sum(is_date(cell, bare=True) for cell in cells)
    is_mixed = 0 < sum(map(is_text, cells)) < len(cells)
    return is_mixed and (
        bool(DATE_NAMES.fullmatch(name)) or (j == 0 and 2 * dates > len(cells))
    )


def _follows_the_years(rows: list[Row], j: int, dated: int) -> bool:
    """Whether a column of numbers restates each row's year, or its fiscal year."""
    years = set()
    for row in rows:
        own = (date_fields(row.at(dated), bare=True) or {}).get("y", "")
        whole = str(row.at(j)).partition(".")[0]
        other = (date_fields(whole, bare=True) or {}).get("y")
        if not own or other is None or abs(int(other) - int(own)) > 1:
            return False
        years.add(other)
    return len(years) > 2


def without(layout: Layout, exclude: Iterable[str]) -> Layout:
    names, unwanted = layout.names, set(exclude)
    columns = [j for j in layout.columns if (names[j] or placeholder(j)) not in unwanted]
    return layout._replace(columns=columns)


def without_other_dates(layout: Layout, exclude: list[str]) -> Layout:
    """Leave out further dates, so that they become neither series nor labels."""
    names, rows, dated, columns = layout
    others = [j for j in columns if holds_dates(rows, j, names[j], dated)]
    if not others:
        return layout
    left_out = listing(names[j] or placeholder(j) for j in others)
    source = ""
    if dated is not None:
        _require_one_calendar(layout, dated, others, exclude)
        source = f" The rows are dated by {names[dated] or placeholder(dated)}."
    warn(f"Columns of dates were left out: {left_out}.{source}")
    return layout._replace(columns=sorted(set(columns) - set(others)))


def _require_one_calendar(
    layout: Layout, dated: int, others: list[int], exclude: list[str]
) -> None:
    """Refuse tables side by side, where each has dates of its own under a like heading."""
    names, rows, _, columns = layout
    heading = names[dated].rstrip("0123456789._ ")
    alike = {j for j in others if names[j].rstrip("0123456789._ ") == heading}
    foreign = []
    differs = False
    for j in sorted({dated, *columns}):
        if j == dated or j in alike:
            differs = any(row.at(j) not in ("", row.at(dated)) for row in rows)
        elif differs and not is_empty(rows, j):
            foreign.append(names[j] or placeholder(j))
    # With nothing else to read, the columns of dates only describe one table.
    beside = [j for j in columns if j not in alike and not is_empty(rows, j)]
    if foreign and len(foreign) < len(beside):
        raise ValueError(
            f"Tables with different dates stand side by side, so {listing(foreign)} would "
            "be misdated. Save each table on its own, or leave those columns out with "
            f"{advice('exclude', exclude + foreign)}."
        )


def with_distinct_names(layout: Layout) -> Layout:
    """Number the series whose name has come before, as pandas does."""
    names, rows, _, columns = layout
    names, taken, renamed = list(names), set(names), []
    tally = Counter(names[j] for j in columns)
    seen: set[str] = set()
    repeated = [j for j in columns if names[j] and tally[names[j]] > 1]
    for j in repeated:
        if holds_text(rows, j):
            continue
        if names[j] in seen:
            numbered = (f"{names[j]}.{k}" for k in count(1))
            names[j] = next(name for name in numbered if name not in taken)
            taken.add(names[j])
            renamed.append(names[j])
        seen.add(names[j])
    if renamed:
        warn(f"Column names repeat, so the later ones are called {listing(renamed)}.")
    return layout._replace(names=names)


def require_all_names(layout: Layout) -> None:
    """Refuse a FRED file whose last column has no name: any name may have been lost."""
    last = max(layout.columns, default=0)
    if not layout.names[last] and not _is_padding(layout.rows, last):
        raise ValueError(
            f"There are values but no name in {placeholder(last)}. If an earlier name was "
            "lost, every series after it has the wrong one. Get the file again: FRED "
            "reissues such vintages under names like 2026-rev-08-md.csv."
        )


def series_columns(layout: Layout, exclude: list[str]) -> list[int]:
    names, rows, dated, columns = layout
    columns = [j for j in columns if names[j] or not _is_padding(rows, j)]
    # In a table without dates, text under no name may be dates of an unknown form.
    if text := [
        j for j in columns if holds_text(rows, j) and (names[j] or dated is not None)
    ]:
        left_out = listing(names[j] or placeholder(j) for j in text)
        warn(f"Columns of text were left out: {left_out}.")
        columns = sorted(set(columns) - set(text))
    if unnamed := [placeholder(j) for j in columns if not names[j]]:
        raise ValueError(
            f"There are values but no name in {listing(unnamed)}. Give each one, such as "
            f"date, or leave them out with {advice('exclude', exclude + unnamed)}."
        )
    if rounded := [j for j in columns if is_abbreviated([row.at(j) for row in rows])]:
        warn(
            "Columns whose numbers end in letters, as 1.1M does, were left out: "
            f"{listing(names[j] for j in rounded)}. Write the numbers in full to use them."
        )
        columns = sorted(set(columns) - set(rounded))
    if not columns:
        raise ValueError("The table has no column of values beside its dates.")
    return columns


def _is_padding(rows: list[Row], j: int) -> bool:
    """Whether a column is empty, or holds the row numbers that pandas and R write."""
    cells = [str(row.at(j)) for row in rows]
    counts = ([str(k + start) for k in range(len(rows))] for start in (0, 1))
    return not any(cells) or (j == 0 and cells in counts)
