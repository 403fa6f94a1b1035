"""From a file's bytes to rows of cells."""

import codecs
import csv
import gzip
import io
import re
import zipfile
import zlib
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from k3prf._input.date_text import date_fields
from k3prf._runtime.checks import listing, optional, warn
from k3prf._runtime.memory import require_memory
from k3prf.datasets._numbers import is_value

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = ",;\t|"


class Row(NamedTuple):
    line: int
    cells: list[Any]  # trimmed text, or a workbook's own numbers


class Grid(NamedTuple):
    rows: list[Row]  # without blank ones
    delimiter: str | None  # None for a workbook


def read_grid(
    path: str | PathLike[str], encoding: str | None, sheet: str | int | None
) -> Grid:
    """Read a delimited text file, gzipped or not, or an xlsx workbook."""
    file = Path(path).expanduser()
    # Every cell is held as a Python string before it becomes a number.
    require_memory(2 * file.stat().st_size, f"Reading {path}", "Use pandas.read_csv.")
    raw = file.read_bytes()
    if raw[:2] == b"\x1f\x8b":
        try:
            raw = gzip.decompress(raw)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError("The gzip file is damaged. Get it again.") from error
    if raw[:4] == b"\xd0\xcf\x11\xe0":
        raise ValueError("This is an old or encrypted workbook. Save it as xlsx or CSV.")
    grid = _workbook(raw, sheet) if raw[:4] == b"PK\x03\x04" else _text(raw, encoding)
    return grid._replace(rows=[r for r in grid.rows if any(c != "" for c in r.cells)])


def _trim(cell: str) -> str:
    return cell.replace("\u200b", "").replace("\ufeff", "").strip()


def _decode(raw: bytes, encoding: str | None) -> str:
    encoding = encoding or next((e for m, e in _MARKS.items() if raw.startswith(m)), None)
    if encoding is None and raw[:400].count(0) > len(raw[:400]) // 4:
        encoding = (
            "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
        )
    try:
        return raw.decode(encoding or "utf-8")
    except LookupError as error:
        raise ValueError(f"encoding={encoding!r} is not a known encoding.") from error
    except UnicodeDecodeError as error:
        text = raw.decode("cp1252", "replace")
        # Western words never run three accented letters together; other scripts do.
        if encoding or re.search("\ufffd|[\xa1-\u2122]{3}", text):
            raise ValueError(
                f"The file is not {encoding or 'UTF-8 or Western Windows'} text. Name "
                'its code page, as in encoding="cp1251", or save it as UTF-8.'
            ) from error
    if words := dict.fromkeys(re.findall(r"\w*[\xc0-\u0192]\w*", text)):
        warn(
            f"The file is not UTF-8, and was read as Windows-1252: {listing(words, 3)}. "
            "Pass encoding= if those letters are wrong."
        )
    return text


def _split(text: str, delimiter: str) -> list[Row]:
    stream = io.StringIO(text, newline="")
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    try:
        return [Row(reader.line_num, list(map(_trim, cells))) for cells in reader]
    except csv.Error as error:
        raise ValueError(
            f"Line {reader.line_num} cannot be read ({error}). Check for a quote that "
            "is never closed."
        ) from error


def _text(raw: bytes, encoding: str | None) -> Grid:
    text = _decode(raw, encoding).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text or re.match(r"\s*<(!doctype|html|\?xml|head|body)", text, re.I):
        raise ValueError("This is a web page or a binary file. Give CSV, TSV or xlsx.")
    if hint := re.match(r'"?sep=(.)"?[^\r\n]*', text, re.I):
        return Grid(_split(text[hint.end() :], hint[1]), hint[1])
    sample = "\n".join(line[:2000] for line in text.splitlines()[:60])

    def fit(delimiter: str) -> tuple[float, int]:
        # With the right delimiter, whole rows are dates and numbers.
        rows = [r.cells[:40] for r in _split(sample, delimiter) if len(r.cells) > 1]
        shares = (
            sum(is_value(c) or bool(date_fields(c)) for c in r) / len(r) for r in rows
        )
        return sum(shares), len(rows)

    delimiter = max(_DELIMITERS, key=fit)
    return Grid(_split(text, delimiter), delimiter)


def _workbook(raw: bytes, sheet: str | int | None) -> Grid:
    openpyxl = optional("openpyxl", "excel")
    try:
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(raw), data_only=cached)
            for cached in (True, False)
        )
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, zlib.error) as error:
        raise ValueError(
            "This is a damaged workbook, or an archive. Unpack it, or save it again as "
            "xlsx or CSV."
        ) from error
    name = _choose_sheet(values, sheet)
    rows = []
    for cells, sources in zip(values[name].rows, formulas[name].rows, strict=True):
        for cell, source in zip(cells, sources, strict=True):
            if cell.value is None and source.data_type == "f" and cell.data_type == "n":
                raise ValueError(
                    f"Cell {cell.coordinate} has a formula that was never calculated. "
                    "Open the workbook in a spreadsheet program and save it."
                )
        rows.append(Row(cells[0].row, [_workbook_cell(cell.value) for cell in cells]))
    return Grid(rows, None)


def _workbook_cell(value: Any) -> Any:
    if type(value) in (int, float):
        return value
    return "" if value is None else _trim(str(value))


def _choose_sheet(book: Any, sheet: str | int | None) -> str:
    names: list[str] = [page.title for page in book.worksheets]
    if sheet is None:
        tables = [n for n in names if book[n].max_row > 1 and book[n].max_column > 1]
        if len(tables) <= 1:
            return (tables or names)[0]
    elif sheet in names:
        return str(sheet)
    elif str(sheet).isdigit() and int(sheet) < len(names):
        return names[int(sheet)]
    raise ValueError(f"The workbook has the sheets {listing(names)}. Pass one as sheet=.")
