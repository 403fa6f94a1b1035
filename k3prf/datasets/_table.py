"""From a file to a frame of series."""

from collections.abc import Iterable
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from k3prf._input.date_text import date_fields, parse_dates
from k3prf._input.labels import require_unique
from k3prf._runtime.checks import listing, one_of, warn, whole_number
from k3prf.datasets import _layout as layout
from k3prf.datasets._cells import Grid, Row, read_grid
from k3prf.datasets._numbers import (
    is_number,
    parse_numbers,
    without_gap_codes,
)
from k3prf.datasets._reshape import from_across, from_long, with_whole_dates

_FRED_ROWS = ("factors", "transform")
_DAYS_TO_1904 = 1462


class Options(NamedTuple):
    """The options of `read_panel`."""

    date_column: str | bool | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    header: int | None = None
    exclude: Iterable[str] = ()
    gap_codes: Iterable[float | str] | None = None
    table: int | None = None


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
    gap_codes: Iterable[float | str] | None = None,
    table: int | None = None,
) -> pd.DataFrame:
    """Read a table of series from a CSV, Excel, parquet or Stata file.

    The separator, encoding, decimal mark, date format, title rows and footnotes are
    detected. Where the file is ambiguous, an error names the option that settles it.
    A column of pure text is left out with a warning; in any other, a cell that is
    neither a number nor a mark for a gap is an error.

    Parameters
    ----------
    path : path-like
        One row for each date, and one column for each series. Long tables, and those
        with dates across the top, are read if their labels tell the series apart.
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
    gap_codes : sequence of float or str, optional
        What stands for a gap, beside the usual marks such as ``NA``. By default −99.99,
        −999 and their like do, with a warning, where they lie apart from a column's
        other values; never in a FRED file. Naming a number, or nothing, turns that off.
    table : int, optional
        Which of several tables below each other, counted from 1. By default the first,
        with a warning.

    Returns
    -------
    DataFrame
        Floats, oldest first. Annual, quarterly and monthly dates give a
        ``PeriodIndex``, and others a ``DatetimeIndex``. A FRED file gives its levels.
    """
    options = Options(
        date_column, dayfirst, decimal, encoding, sheet, header, exclude, gap_codes, table
    )
    return read_table(path, options).frame


def read_table(path: str | PathLike[str], options: Options) -> Table:
    """Read a plain table or a FRED file."""
    one_of(options.decimal, "decimal", (None, ".", ","))
    exclude = options.exclude
    options = options._replace(
        exclude=[exclude] if isinstance(exclude, str) else list(exclude)
    )
    try:
        return _parse(read_grid(path, options.encoding, options.sheet), options)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _find(rows: list[Row], options: Options) -> tuple[list[str], list[Row], int | None]:
    """Return the names, the rows and the column of dates of the table asked for."""
    wanted = whole_number(1 if options.table is None else options.table, "table", 1)
    header, exclude = options.header, list(options.exclude)
    if options.date_column is None and wanted == 1 and (wide := from_across(rows, header)):
        return *wide, 0
    for count in range(1, wanted + 1):
        if not rows and count > 1:
            raise ValueError(f"There is no table {wanted}: the file has {count - 1}.")
        top, body = layout.split_header(rows, header)
        names = [str(cell) for cell in top.cells]
        dated = layout.find_date_column(names, body, options.date_column, exclude)
        body, rows = layout.first_table(top, body, dated)
        header = rows[0].line if rows else None
    if rows and options.table is None:
        warn(
            f"Only the first table was read; the next begins at line {header}. Pass "
            "table=2 for that one, or table=1 to confirm this one."
        )
    body = layout.data_rows(body, names, dated)
    if dated is not None:
        names, body, dated = with_whole_dates(names, body, dated)
    if dated is not None and (wide := from_long(names, body, dated, exclude)):
        return *wide, 0
    return names, body, dated


def _parse(grid: Grid, options: Options) -> Table:
    labelled = {layout.fred_label(row): row for row in grid.rows[:50]}
    codes = labelled.get("transform")
    special = {labelled[label].line for label in _FRED_ROWS if codes and label in labelled}
    names, body, dated = _find([r for r in grid.rows if r.line not in special], options)
    reshaped = not body[0].line
    exclude = [name for name in options.exclude if name in names or not reshaped]
    marks, numeric = _gap_codes(options.gap_codes, guess=codes is None)
    if marks:
        body = [Row(r.line, ["" if c in marks else c for c in r.cells]) for r in body]
    columns = layout.value_columns(names, body, dated, exclude)

    def numbers(rows: list[Row]) -> Any:
        def locate(i: int, j: int) -> str:
            place = f"Date {rows[i].cells[0]}" if reshaped else f"Line {rows[i].line}"
            return f"{place}, column {names[columns[j]]},"

        cells = [[row.at(j) for j in columns] for row in rows]
        return parse_numbers(cells, options.decimal, grid.delimiter, locate)

    frame = pd.DataFrame(numbers(body), columns=[names[j] for j in columns])
    frame = without_gap_codes(frame, numeric)
    if dated is None:
        frame = _in_order_without_dates(frame, names, body, options.dayfirst)
    else:
        cells = [row.cells[dated] for row in body]
        cells = list(map(_from_1904, cells)) if grid.from_1904 else cells
        dates = parse_dates(cells, options.dayfirst, bool(codes))
        require_unique(dates, "The table")
        frame = frame.set_axis(dates.rename("date")).sort_index()
    if codes is None:
        return Table(frame, None)
    tcodes = pd.Series(numbers([codes])[0], frame.columns, name="tcode")
    if (unknown := tcodes.index[tcodes % 1 != 0]).size:
        raise ValueError(
            f"Line {codes.line} has no whole transform code for {listing(unknown)}. "
            "Write 1 to leave a series in levels."
        )
    return Table(frame, tcodes.astype("int64"))


def _gap_codes(given: Any, guess: bool) -> tuple[set[str], list[float] | None]:
    """Return the codes that are text, and those that are numbers or None to guess them."""
    if given is None:
        return set(), None if guess else []
    codes = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    numeric = [float(str(code).replace(",", ".")) for code in codes if is_number(code)]
    return {code for code in codes if not is_number(code)}, numeric or (
        None if codes and guess else []
    )


def _from_1904(cell: Any) -> Any:
    serial = (date_fields(cell, bare=True) or {}).get("serial")
    return cell if serial is None else int(serial) + _DAYS_TO_1904


def _in_order_without_dates(
    frame: pd.DataFrame, names: list[str], body: list[Row], dayfirst: bool | None
) -> pd.DataFrame:
    """Put rows oldest first by a column of dates, though it is not to be the index."""
    if body[-1].line - body[0].line >= len(body):
        warn("Blank rows were skipped in a table without dates. Write NA if they are gaps.")
    try:
        j = layout.find_date_column(names, body, None, [])
        dates = (
            parse_dates([row.at(j) for row in body], dayfirst) if j is not None else None
        )
    except ValueError:
        return frame
    if dates is None or dates.is_monotonic_increasing or not dates.is_monotonic_decreasing:
        return frame
    warn("The rows were newest first, and have been reversed.")
    return frame[::-1].reset_index(drop=True)
