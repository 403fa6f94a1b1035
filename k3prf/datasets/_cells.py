"""From a file's bytes to rows of cells."""

import codecs
import csv
import gzip
import io
import re
import zlib
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from k3prf._input.date_text import date_fields
from k3prf._runtime.checks import listing, warn
from k3prf.datasets._binary import read_binary, require_room
from k3prf.datasets._numbers import is_value

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = ",;\t|"
_CHUNK = 2**16
_NOT_TEXT = (
    "This is a web page or an unknown binary file. Give CSV, Excel, parquet or Stata."
)


class Row(NamedTuple):
    line: int
    cells: list[Any]  # trimmed text, or a binary file's own numbers

    @property
    def filled(self) -> list[Any]:
        return [cell for cell in self.cells if cell != ""]

    def at(self, column: int) -> Any:
        return self.cells[column] if column < len(self.cells) else ""


class Grid(NamedTuple):
    rows: list[Row]  # without blank ones
    delimiter: str | None = None  # of a text file
    from_1904: bool = False  # whether a workbook counts its days from then


def read_grid(
    path: str | PathLike[str], encoding: str | None, sheet: str | int | None
) -> Grid:
    """Read delimited text, a workbook, or a parquet or Stata file, gzipped or not."""
    file = Path(path).expanduser()
    require_room(file.stat().st_size, 0)
    raw = file.read_bytes()
    raw = _unzipped(raw) if raw[:2] == b"\x1f\x8b" else raw
    if found := read_binary(raw, sheet):
        rows = [Row(k, list(map(_trim, cells))) for k, cells in enumerate(found[0], 1)]
        grid = Grid(rows, None, found[1])
    else:
        grid = _text(raw, encoding)
    return grid._replace(rows=[row for row in grid.rows if row.filled])


def _unzipped(raw: bytes) -> bytes:
    parts: list[bytes] = []
    try:
        with gzip.open(io.BytesIO(raw)) as stream:
            while part := stream.read(_CHUNK):
                parts.append(part)
                require_room(_CHUNK * (len(parts) - 1), 0)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError("The gzip file is damaged. Get it again.") from error
    return b"".join(parts)


def _trim(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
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
        if "\0" in text and not encoding:
            raise ValueError(_NOT_TEXT) from error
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
        raise ValueError(_NOT_TEXT)
    if hint := re.match(r'"?sep=(.)"?[^\r\n]*', text, re.I):
        return Grid(_split(text[hint.end() :], hint[1]), hint[1])
    sample = "\n".join(line[:2000] for line in text[:10_000_000].splitlines()[:60])

    def fit(delimiter: str) -> tuple[float, int]:
        # With the right delimiter, whole rows are dates and numbers.
        rows = [r.cells[:40] for r in _split(sample, delimiter) if len(r.cells) > 1]
        shares = (
            sum(is_value(c) or bool(date_fields(c)) for c in r) / len(r) for r in rows
        )
        return sum(shares), len(rows)

    delimiter = max(_DELIMITERS, key=fit)
    require_room(len(raw), text.count(delimiter), text.count("\n"))
    return Grid(_split(text, delimiter), delimiter)
