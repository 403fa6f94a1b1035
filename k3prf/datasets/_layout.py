"""Finding the table among a file's rows: its header, its dates and its values."""

import re
from collections import Counter
from typing import Any

from k3prf._input.date_text import DATE_NAMES, date_fields
from k3prf._runtime.checks import listing, warn
from k3prf.datasets._cells import Row
from k3prf.datasets._numbers import is_gap, is_number, is_text, is_value

_FOOTNOTE = re.compile(r"source|note|quelle|[*#†(\[©]", re.IGNORECASE)


def fred_label(row: Row) -> str:
    words = (cell for cell in row.cells if not is_value(cell))
    return str(next(words, "")).lower().rstrip(": ")


def _holds_data(row: Row) -> bool:
    cells = row.filled
    values = sum(is_value(cell) or bool(date_fields(cell)) for cell in cells)
    if len(cells) > 1 and date_fields(cells[0]) and any(map(str.isdigit, str(cells[1]))):
        return True
    return values == len(cells) > 1 or values > max(1, len(cells) / 2 - 1)


def split_header(rows: list[Row], header: int | None) -> tuple[Row, list[Row]]:
    """Return the row of names and the rows below it."""
    if header is not None:
        top = next((row for row in rows[:-1] if row.line == header), None)
        if top is None:
            raise ValueError(f"header={header!r} is not a line with rows below it.")
        return top, [row for row in rows if row.line > header]

    for k, row in enumerate(rows[:200]):
        # A heading such as "date" above a date, perhaps with units between, settles it.
        headings = (j for j, c in enumerate(row.cells) if DATE_NAMES.fullmatch(str(c)))
        below = [r for r in rows[k + 1 : k + 3] if any(map(is_value, r.filled))][:1]
        if any(date_fields(r.at(j), bare=True) for j in headings for r in below):
            return row, [r for r in rows if r.line > row.line]
        if date_fields(row.filled[0], bare=True) and _holds_data(row):
            break

    def starts_table(k: int) -> bool:
        return _holds_data(rows[k]) and not DATE_NAMES.fullmatch(str(rows[k].filled[0]))

    first = next((k for k in range(len(rows)) if starts_table(k)), None)
    if first is None:
        raise ValueError(
            "No rows of dates and numbers were found. Separate columns by commas, "
            "semicolons or tabs, or pass the line of names as header=."
        )
    # Leading rows may hold a date and nothing else.
    while first > 1 and date_fields(rows[first - 1].filled[0], bare=True):
        first -= 1
    width = max(len(row.filled) for row in rows[first : first + 50])
    full = [row for row in rows[:first] if len(row.filled) >= max(2, width - 1)]
    if not full and first:
        full = [max(reversed(rows[:first]), key=lambda row: len(row.filled))]
    named = [r for r in full if any(DATE_NAMES.fullmatch(str(c)) for c in r.cells)]
    if not full:
        raise ValueError("No row of column names was found. Add one, or pass header=.")
    if len(named or full) > 1:
        raise ValueError(
            f"Lines {listing(row.line for row in named or full)} could each hold the "
            "column names. Pass the right one as header=."
        )
    top = (named or full)[0]
    return top, [row for row in rows if row.line > top.line]


def _mostly_dates(body: list[Row], j: int, bare: bool) -> bool:
    cells = [row.cells[j] for row in body[:20] if j < len(row.cells)]
    # Too many values end in one decimal for 2001.1 to count as a sign of dates.
    parts = (date_fields(cell, bare) for cell in cells)
    return 2 * sum(bool(p) and len(p.get("dot", "00")) == 2 for p in parts if p) >= max(
        len(cells), 1
    )


def find_date_column(
    names: list[str], body: list[Row], given: str | bool | None, exclude: list[str]
) -> int | None:
    if given is False:
        return None
    if given is not None:
        if given not in names:
            raise ValueError(f"date_column={given!r} is not among {listing(names)}.")
        return names.index(str(given))

    def doubts(j: int) -> tuple[bool, bool, bool, bool]:
        repeats = len({row.at(j) for row in body[:20]}) < len(body[:20])
        coded = not written[j] and (repeats or not _mostly_dates(body, j, True))
        return names[j] in exclude, coded, not named[j], not written[j]

    written = [_mostly_dates(body, j, bare=False) for j in range(len(names))]
    named = [bool(DATE_NAMES.fullmatch(name)) for name in names]
    if candidates := [j for j in range(len(names)) if written[j] or named[j]]:
        return min(candidates, key=doubts)
    first = next((j for j, c in enumerate(body[0].cells) if c != ""), 0)
    if first < len(names) and _mostly_dates(body, first, bare=True):
        if not names[first]:
            return first
        raise ValueError(
            f"The column {names[first]} could hold dates or values. Pass "
            f"date_column={names[first]!r}, or date_column=False if there are no dates."
        )
    return None


def _is_data(row: Row, dated: int | None) -> bool:
    if dated is None:
        return any(map(is_number, row.cells)) or all(map(is_gap, row.cells))
    return bool(date_fields(row.at(dated), bare=True))


def first_table(
    top: Row, body: list[Row], dated: int | None
) -> tuple[list[Row], list[Row]]:
    """Return the rows of the first table, and those from the next one's header on."""

    def form(row: Row) -> Any:
        return dated is not None and (date_fields(row.at(dated), True) or {}).keys() - {
            "time"
        }

    seen, last = set(), None
    for k, row in enumerate(body):
        if not _is_data(row, dated):
            continue
        if last is not None and k > last + 1:
            head, before = body[k - 1], body[last]
            names = head.cells == top.cells or not any(map(is_number, head.cells))
            apart = head.line > before.line + 1
            # A header that is repeated over later dates continues the table.
            again = (
                apart
                if dated is None
                else row.at(dated) in seen or form(row) != form(before)
            )
            other = apart and len(head.filled) > 1 and head.filled != top.filled
            if names and (again or other):
                return body[: last + 1], body[k - 1 :]
        seen.add(None if dated is None else row.at(dated))
        last = k
    return body, []


def data_rows(body: list[Row], names: list[str], dated: int | None) -> list[Row]:
    """Leave out units and footnotes, and refuse any other row that is not data."""
    width = max(j for j, name in enumerate(names) if name or j == 0) + 1
    rows: list[Row] = []
    for row in body:
        cells = row.cells
        is_data = _is_data(row, dated)
        if is_data and (len(cells) < width or any(c != "" for c in cells[len(names) :])):
            raise ValueError(
                f"Line {row.line} has {len(cells)} cells under {width} names. The file "
                "may be cut short, or a number may hold an unquoted separator."
            )
        if is_data:
            rows.append(row)
        elif _FOOTNOTE.match(str(row.filled[0])) and sum(map(is_number, cells)) < 2:
            continue
        elif any(map(is_number, cells)) and dated is not None:
            raise ValueError(
                f"Line {row.line} has numbers, but {row.at(dated)!r} is not a date. Write "
                "dates like 1959Q1, 1959-03 or 1959-03-31, remove the line, or pass "
                "date_column=False if the table has no dates."
            )
        elif len(row.filled) >= max(width - 1, 2):
            warn(f"Line {row.line} has no numbers and was skipped: {listing(cells, 3)}.")
    if not rows:
        raise ValueError("No rows of dates and numbers were found below the names.")
    return rows


def holds_text(body: list[Row], j: int) -> bool:
    """Whether a column has words or dates, and nothing that is meant as a number."""
    cells = (row.at(j) for row in body if not is_gap(row.at(j)))
    return is_text(next(cells, 0)) and all(map(is_text, cells))


def value_columns(
    names: list[str], body: list[Row], dated: int | None, exclude: list[str]
) -> list[int]:
    if unknown := [name for name in exclude if name not in names]:
        raise ValueError(f"exclude names columns that are absent: {listing(unknown)}.")
    columns = []
    for j, name in enumerate(names):
        if j == dated or name in exclude:
            continue
        if name:
            columns.append(j)
            continue
        cells = [str(row.at(j)) for row in body]
        # pandas and R write row numbers under an empty heading.
        counts = ([str(k + start) for k in range(len(body))] for start in (0, 1))
        if any(cells) and not (j == 0 and cells in counts):
            raise ValueError(
                f"Column {j + 1} has values but no name. Give it one, such as date."
            )
    if text := [j for j in columns if holds_text(body, j)]:
        warn(f"Columns of text were left out: {listing(names[j] for j in text)}.")
        columns = [j for j in columns if j not in text]
    tally = Counter(names[j] for j in columns)
    if repeated := [name for name, count in tally.items() if count > 1]:
        raise ValueError(f"Column names repeat: {listing(repeated)}. Rename them.")
    if not columns:
        raise ValueError("The table has no column of values beside its dates.")
    return columns
