"""Finding the table in a file: its header, its dates and its numbers."""

import re
from collections import Counter
from collections.abc import Iterable
from os import PathLike
from typing import Any, NamedTuple

import pandas as pd

from k3prf._input.date_text import date_fields, parse_dates
from k3prf._runtime.checks import listing, one_of, warn
from k3prf.datasets._cells import Grid, Row, read_grid
from k3prf.datasets._numbers import is_gap, is_number, is_value, parse_numbers

_DATE_NAMES = re.compile(
    r"(sas|observation[_ ]?)?dates?|(time[_ ]?)?period|time|"
    r"yyyy(mm|q)?|year|quarter|month|datum|fecha",
    re.IGNORECASE,
)
_FRED_ROWS = ("factors", "transform")
_FOOTNOTE = re.compile(r"source|note|quelle|[*#†(\[©]", re.IGNORECASE)


class Options(NamedTuple):
    """The options of `read_panel`."""

    date_column: str | bool | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    header: int | None = None
    exclude: Iterable[str] = ()


class Table(NamedTuple):
    frame: pd.DataFrame
    tcodes: pd.Series | None  # from a FRED file's transform row


def read_panel(
    path: str | PathLike[str],
    *,
    date_column: str | bool | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    exclude: Iterable[str] = (),
) -> pd.DataFrame:
    """Read a table of series from a CSV, TSV or xlsx file, as people save them.

    The separator, encoding, decimal mark, date format, title rows and footnotes are
    detected. Where the file is ambiguous, an error names the option that settles it.
    A cell that is neither a number nor a known mark for a gap is an error.

    Parameters
    ----------
    path : path-like
        One row for each date, and one column for each series.
    date_column : str or False, optional
        The column of dates, or False if there is none.
    dayfirst : bool, optional
        Whether 3/1/1959 is in January. By default, the one order that makes all dates
        valid, or else evenly spaced.
    decimal : {".", ","}, optional
        The decimal mark. By default, the one that fits every number.
    encoding : str, optional
        By default UTF-8, UTF-16 or Windows-1252, whichever fits.
    sheet : str or int, optional
        A workbook's sheet, by name or from 0; needed if several hold tables.
    header : int, optional
        The line of column names, counted from 1 as an editor does.
    exclude : sequence of str, optional
        Columns to leave out, such as comments.

    Returns
    -------
    DataFrame
        Floats, oldest first. Annual, quarterly and monthly dates give a
        ``PeriodIndex``, and others a ``DatetimeIndex``. A FRED file gives its levels.
    """
    options = Options(date_column, dayfirst, decimal, encoding, sheet, header, exclude)
    return read_table(path, options).frame


def read_table(path: str | PathLike[str], options: Options) -> Table:
    """Read a plain table or a FRED file."""
    one_of(options.decimal, "decimal", (None, ".", ","))
    try:
        return _parse(read_grid(path, options.encoding, options.sheet), options)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _parse(grid: Grid, options: Options) -> Table:
    date_column, dayfirst, decimal, _, _, header, exclude = options
    exclude = [exclude] if isinstance(exclude, str) else list(exclude)
    labelled = {_fred_label(row): row for row in grid.rows[:50]}
    codes = labelled.get("transform")
    special = {labelled[label].line for label in _FRED_ROWS if codes and label in labelled}
    top, body = _split_header([r for r in grid.rows if r.line not in special], header)
    names = [str(cell) for cell in top.cells]
    dated = _find_date_column(names, body, date_column)
    body = _data_rows(body, names, dated)
    columns = _value_columns(names, body, dated, exclude)

    def numbers(rows: list[Row]) -> Any:
        def locate(i: int, j: int) -> str:
            return f"Line {rows[i].line}, column {names[columns[j]]},"

        padded = (row.cells + [""] * len(names) for row in rows)
        cells = [[row[j] for j in columns] for row in padded]
        return parse_numbers(cells, decimal, grid.delimiter, locate)

    frame = pd.DataFrame(numbers(body), columns=[names[j] for j in columns])
    if dated is not None:
        dates = parse_dates([row.cells[dated] for row in body], dayfirst, bool(codes))
        if (twice := dates[dates.duplicated()].unique()).size:
            raise ValueError(
                f"The table has duplicate dates: {listing(twice)}. "
                "Keep one row for each date, with the whole date in one column."
            )
        frame = frame.set_axis(dates.rename("date")).sort_index()
    elif body[-1].line - body[0].line >= len(body):
        warn("Blank rows were skipped in a table without dates. Write NA if they are gaps.")
    if codes is None:
        return Table(frame, None)
    tcodes = pd.Series(numbers([codes])[0], frame.columns, name="tcode")
    if (unknown := tcodes.index[tcodes % 1 != 0]).size:
        raise ValueError(
            f"Line {codes.line} has no whole transform code for {listing(unknown)}. "
            "Write 1 to leave a series in levels."
        )
    return Table(frame, tcodes.astype("int64"))


def _filled(row: Row) -> list[Any]:
    return [cell for cell in row.cells if cell != ""]


def _fred_label(row: Row) -> str:
    words = (cell for cell in row.cells if not is_value(cell))
    return str(next(words, "")).lower().rstrip(": ")


def _holds_data(row: Row) -> bool:
    cells = _filled(row)
    values = sum(is_value(cell) or bool(date_fields(cell)) for cell in cells)
    if len(cells) > 1 and date_fields(cells[0]) and any(map(str.isdigit, str(cells[1]))):
        return True
    return values == len(cells) > 1 or values > max(1, len(cells) / 2 - 1)


def _split_header(rows: list[Row], header: int | None) -> tuple[Row, list[Row]]:
    """Return the row of names and the rows below it."""
    if header is not None:
        top = next((row for row in rows[:-1] if row.line == header), None)
        if top is None:
            raise ValueError(f"header={header!r} is not a line with rows below it.")
        return top, [row for row in rows if row.line > header]

    def starts_table(k: int) -> bool:
        return _holds_data(rows[k]) and not _DATE_NAMES.fullmatch(str(_filled(rows[k])[0]))

    first = next((k for k in range(len(rows)) if starts_table(k)), None)
    if first is None:
        raise ValueError(
            "No rows of dates and numbers were found. Separate columns by commas, "
            "semicolons or tabs, or pass the line of names as header=."
        )
    # Leading rows may hold a date and nothing else.
    while first > 1 and date_fields(_filled(rows[first - 1])[0], bare=True):
        first -= 1
    width = max(len(_filled(row)) for row in rows[first : first + 50])
    full = [row for row in rows[:first] if len(_filled(row)) >= max(2, width - 1)]
    if not full and first:
        full = [max(reversed(rows[:first]), key=lambda row: len(_filled(row)))]
    named = [r for r in full if any(_DATE_NAMES.fullmatch(str(c)) for c in r.cells)]
    if not full:
        raise ValueError(
            "No row of column names was found. Add one, or pass its line as "
            "header=. Dates must run down a column, not across the top."
        )
    if len(named or full) > 1:
        raise ValueError(
            f"Lines {listing(row.line for row in named or full)} could each hold the "
            "column names. Pass the right one as header=."
        )
    top = (named or full)[0]
    return top, [row for row in rows if row.line > top.line]


def _find_date_column(
    names: list[str], body: list[Row], given: str | bool | None
) -> int | None:
    if given is False:
        return None
    if given is not None:
        if given not in names:
            raise ValueError(f"date_column={given!r} is not among {listing(names)}.")
        return names.index(str(given))

    def mostly_dates(j: int, bare: bool) -> bool:
        cells = [row.cells[j] for row in body[:20] if j < len(row.cells)]
        return 2 * sum(bool(date_fields(c, bare)) for c in cells) >= max(len(cells), 1)

    for j in range(len(names)):
        if mostly_dates(j, bare=False):
            return j
    for j, name in enumerate(names):
        if _DATE_NAMES.fullmatch(name):
            return j
    first = next((j for j, c in enumerate(body[0].cells) if c != ""), 0)
    if mostly_dates(first, bare=True):
        if not names[first]:
            return first
        raise ValueError(
            f"The column {names[first]} could hold dates or values. Pass "
            f"date_column={names[first]!r}, or date_column=False if there are no dates."
        )
    return None


def _data_rows(body: list[Row], names: list[str], dated: int | None) -> list[Row]:
    """Leave out units and footnotes, and refuse any other row that is not data."""
    width = max(j for j, name in enumerate(names) if name or j == 0) + 1
    rows: list[Row] = []
    for row in body:
        cells = row.cells
        if dated is None:
            is_data = any(map(is_number, cells)) or all(map(is_gap, cells))
        else:
            is_data = dated < len(cells) and bool(date_fields(cells[dated], bare=True))
        if is_data and (len(cells) < width or any(c != "" for c in cells[len(names) :])):
            raise ValueError(
                f"Line {row.line} has {len(cells)} cells under {width} names. The file "
                "may be cut short, or a number may hold an unquoted separator."
            )
        if is_data:
            rows.append(row)
        elif _FOOTNOTE.match(str(_filled(row)[0])) and sum(map(is_number, cells)) < 2:
            continue
        elif any(map(is_number, cells)) and dated is not None:
            found = cells[dated] if dated < len(cells) else ""
            raise ValueError(
                f"Line {row.line} has numbers, but {found!r} is not a date. Write dates "
                "like 1959Q1, 1959-03 or 1959-03-31, remove the line, or pass "
                "date_column=False if the table has no dates."
            )
        elif len(_filled(row)) >= max(width - 1, 2):
            warn(f"Line {row.line} has no numbers and was skipped: {listing(cells, 3)}.")
    if not rows:
        raise ValueError("No rows of dates and numbers were found below the names.")
    return rows


def _value_columns(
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
        cells = [str(row.cells[j]) if j < len(row.cells) else "" for row in body]
        # pandas and R write row numbers under an empty heading.
        counts = ([str(k + start) for k in range(len(body))] for start in (0, 1))
        if any(cells) and not (j == 0 and cells in counts):
            raise ValueError(f"Column {j + 1} has values but no name. Give it one.")
    tally = Counter(names[j] for j in columns)
    if repeated := [name for name, count in tally.items() if count > 1]:
        raise ValueError(f"Column names repeat: {listing(repeated)}. Rename them.")
    if not columns:
        raise ValueError("The table has no column of values beside its dates.")
    return columns
