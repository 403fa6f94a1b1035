"""The cells of workbooks, and of parquet and Stata files."""

import datetime as dt
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from decimal import Decimal
from itertools import islice
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from k3prf._input.date_text import DATE_NAMES, EXCEL_EPOCH, is_date
from k3prf._input.labels import tells_year
from k3prf._runtime.checks import listing, optional
from k3prf._runtime.memory import require_memory
from k3prf.datasets._numbers import is_number
from k3prf.datasets._options import choices

# So many rows of each sheet show whether it holds a table.
_GLANCE = 1000
_MAC_EPOCH = dt.datetime(1904, 1, 1)
_STATA_EPOCH = dt.datetime(1960, 1, 1)


class Cells(NamedTuple):
    rows: list[list[Any]]  # of numbers, dates and text, each in its own type
    epoch: dt.datetime = EXCEL_EPOCH  # from which the file counts its days
    has_names: bool = False  # whether the format itself puts the names in the first row


def require_room(size: float, cells: float, rows: float = 0) -> None:
    """Refuse a table too large to read: each cell is a Python object for a while."""
    numbers = (8 * size + 120 * cells + 1000 * rows) / 8
    require_memory(numbers, "Reading this table", "Read it with pandas.")


def read_binary(raw: bytes, sheet: str | int | None) -> Cells | None:
    """Return the cells of a file in a known binary format, and None for any other."""
    if raw[:4] == b"PK\x03\x04":
        return _xlsx(raw, sheet)
    if raw[:4] == b"\xd0\xcf\x11\xe0":
        return _xls(raw, sheet)
    if raw[:4] == b"PAR1":
        return _through_pandas("parquet", lambda: _parquet(raw))
    if re.match(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", raw):
        return _through_pandas("Stata", lambda: _stata(raw))._replace(epoch=_STATA_EPOCH)
    return None


def _cell(value: Any) -> Any:
    if value is None or pd.isna(value) is True:
        return ""
    if isinstance(value, bool | np.bool_):
        return int(value)
    if isinstance(value, Decimal):
        value = float(value)
    if isinstance(value, float) and value.is_integer():
        return int(value)  # so that 200012.0 can be a date
    if isinstance(value, pd.Interval) and isinstance(value.left, dt.date):
        return value.left
    if isinstance(value, Real | dt.date | pd.Period):
        return value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _rows(frame: pd.DataFrame) -> list[list[Any]]:
    require_room(0, frame.size, len(frame))
    return [list(map(_cell, row)) for row in frame.itertuples(index=False, name=None)]


def _parquet(raw: bytes) -> pd.DataFrame:
    facts = optional("pyarrow.parquet", "parquet").read_metadata(io.BytesIO(raw))
    require_room(len(raw), facts.num_rows * facts.num_columns, facts.num_rows)
    return pd.read_parquet(io.BytesIO(raw))


def _stata(raw: bytes) -> pd.DataFrame:
    # pandas knows the formats of dates, such as %tm, but not when they are aligned left.
    if raw.startswith(b"<"):
        end = raw.index(b"</formats>")
    else:  # each variable of the older layouts takes at most 90 bytes up to there
        end = 109 + 90 * int.from_bytes(raw[4:6], "big" if raw[1] == 1 else "little")
    formats = re.sub(rb"%-([td][ -~]*)\0", rb"%\1\0\0", raw[:end])
    # Value labels would turn numbers into text.
    frame = pd.read_stata(io.BytesIO(formats + raw[end:]), convert_categoricals=False)
    if (
        list(frame)[:1] == ["index"]
        and frame["index"].dtype.kind == "i"
        and frame["index"].is_unique
    ):
        return frame.set_index("index").rename_axis(None)  # as pandas wrote it
    return frame


def _through_pandas(kind: str, read: Callable[[], pd.DataFrame]) -> Cells:
    try:
        frame = read()
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # the readers have no common class of errors
        raise ValueError(f"The {kind} file is damaged ({error}). Get it again.") from error
    frame = _without_index(frame)
    return Cells([list(map(str, frame.columns)), *_rows(frame)], has_names=True)


def _without_index(frame: pd.DataFrame) -> pd.DataFrame:
    """Move the index to a column, unless it only numbers the rows."""
    index = frame.index
    if not any(index.names) and index.dtype.kind in "iu":
        headed = any(DATE_NAMES.fullmatch(str(name)) for name in frame)
        if headed or any(map(is_date, frame[:1].to_numpy(object).ravel())):
            return frame
        if not all(map(tells_year, index)):
            return frame.sort_index(kind="stable")
    names = [name or "date" for name in index.names]
    return frame.reset_index(names=names, allow_duplicates=True)


def _xls(raw: bytes, sheet: str | int | None) -> Cells:
    xlrd = optional("xlrd", "excel")
    try:
        book = xlrd.open_workbook(file_contents=raw, logfile=io.StringIO())
    except Exception as error:  # xlrd has no common class of errors
        raise ValueError(
            "This is a damaged or encrypted workbook. Save it as xlsx or CSV."
        ) from error
    sheets = {
        page.name: [page.row_values(k) for k in range(min(page.nrows, _GLANCE))]
        for page in book.sheets()
    }
    page = book.sheet_by_name(_choose(sheets, sheet))
    require_room(len(raw), page.nrows * page.ncols, page.nrows)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        error = cell.ctype == xlrd.XL_CELL_ERROR
        return xlrd.error_text_from_code[cell.value] if error else cell.value

    rows = [[_cell(value(cell)) for cell in row] for row in page.get_rows()]
    return Cells(rows, _MAC_EPOCH if book.datemode == 1 else EXCEL_EPOCH)


def _xlsx(raw: bytes, sheet: str | int | None) -> Cells:
    openpyxl = optional("openpyxl", "excel")
    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
        require_room(sum(entry.file_size for entry in archive.infolist()), 0)
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=cached)
            for cached in (True, False)
        )
        # openpyxl reports this flag as set wherever it is absent.
        stale = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
        for page in (*values.worksheets, *formulas.worksheets):
            page.reset_dimensions()  # some writers state them wrongly
        sheets = {p.title: list(islice(p.values, _GLANCE)) for p in values.worksheets}
        name = _choose(sheets, sheet)
        rows = list(_calculated(values[name], formulas[name], bool(stale)))
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, zlib.error) as error:
        raise ValueError(
            "This is a damaged workbook, or an archive. Unpack it, or save it again as "
            "xlsx or CSV."
        ) from error
    width = max(map(len, rows), default=0)
    require_room(len(raw), len(rows) * width, len(rows))
    padded = [row + [""] * (width - len(row)) for row in rows]
    return Cells(padded, values.epoch)


def _calculated(values: Any, formulas: Any, stale: bool) -> Iterator[list[Any]]:
    for cells, sources in zip(values.rows, formulas.rows, strict=True):
        for cell, source in zip(cells, sources, strict=True):
            # XlsxWriter stores 0 for a result, and asks for a calculation on opening.
            blank = cell.value is None or (stale and cell.value == 0)
            if blank and source.data_type == "f" and cell.data_type == "n":
                raise ValueError(
                    f"Cell {cell.coordinate} has a formula that was never calculated. "
                    "Open the workbook in a spreadsheet program, recalculate and save it."
                )
        yield [_cell(cell.value) for cell in cells]


def _choose(sheets: dict[str, list[Any]], sheet: str | int | None) -> str:
    """Return the sheet asked for, or else the only one whose first rows hold a table."""
    names = list(sheets)
    tables = [n for n, rows in sheets.items() if len(rows) > 1 and max(map(len, rows)) > 1]
    if sheet is None:
        if len(tables) <= 1:
            return (tables or names)[0]
    elif sheet in names:
        return str(sheet)
    elif str(sheet).isdigit() and int(sheet) < len(names):
        return names[int(sheet)]
    numbers = {
        name: sum(is_number(cell) for row in rows for cell in row)
        for name, rows in sheets.items()
    }
    fullest = sorted(names, key=lambda name: -numbers[name])
    advised = [name for name in fullest[:3] if numbers[name]] or fullest[:1]
    raise ValueError(
        f"The workbook has the sheets {listing(names, 20)}. Choose one, as with "
        f"{choices('sheet', advised)}."
    )
