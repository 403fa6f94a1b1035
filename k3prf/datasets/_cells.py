"""From a file's bytes to rows of cells."""

import codecs
import csv
import datetime as dt
import gzip
import io
import re
import zlib
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from k3prf._input.date_text import EXCEL_EPOCH, is_date
from k3prf._runtime.checks import listing, warn
from k3prf.datasets._binary import read_binary, require_room
from k3prf.datasets._numbers import is_figure, is_value
from k3prf.datasets._options import advice

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Code pages of other scripts than the Western one, and the letters that they give.
_SCRIPTS = {
    "cp949": "[\uac00-\ud7a3]",
    "cp1251": "[\u0410-\u044f]",
    "cp932": "[\u3000-\u30ff\u4e00-\u9fff\uff01-\uff5e]",
    "gb18030": "[\u3000-\u303f\u4e00-\u9fff\uff01-\uff5e]",
}
_DELIMITERS = ",;\t|"
_CHUNK = 2**16
_NOT_TEXT = (
    "This is a web page or an unknown binary file. Give CSV, Excel, parquet or Stata."
)


class Row(NamedTuple):
    line: int
    cells: list[Any]  # trimmed text, or a binary file's own numbers and dates

    @property
    def filled(self) -> list[Any]:
        return [cell for cell in self.cells if cell != ""]

    def at(self, column: int) -> Any:
        return self.cells[column] if column < len(self.cells) else ""

    def has_figures(self, dated: int | None) -> bool:
        """Whether any cell beside the date is meant as a number."""
        return any(is_figure(cell) for j, cell in enumerate(self.cells) if j != dated)


def placeholder(column: int) -> str:
    """Return what messages and options call a column that has no name."""
    return f"column {column + 1}"


class Grid(NamedTuple):
    rows: list[Row]  # without blank ones
    delimiter: str | None = None  # of a text file
    epoch: dt.datetime = EXCEL_EPOCH  # from which the file counts its days
    header: int | None = None  # the line of names, where the format fixes it
    open_line: int | None = None  # the last line, if no line break ends it

    def first_lines(self, count: int = 12, width: int = 80) -> str:
        """Show the top of the file, with the numbers that options refer to."""
        lines = []
        for row in self.rows[:count]:
            text = (self.delimiter or ",").join(map(str, row.cells[:width]))
            shown = "".join(c if c.isprintable() else " " for c in text[:width])
            more = "..." if len(text) > width else ""
            lines.append(f"{row.line:4}: {shown}{more}")
        return "\n".join(lines)


def read_grid(
    path: str | PathLike[str], encoding: str | None, sheet: str | int | None
) -> Grid:
    """Read delimited text, a workbook, or a parquet or Stata file, gzipped or not."""
    file = Path(path).expanduser()
    require_room(file.stat().st_size, 0)
    raw = file.read_bytes()
    raw = _unzipped(raw) if raw[:2] == b"\x1f\x8b" else raw
    if found := read_binary(raw, sheet):
        rows = [Row(k, list(map(_trim, cells))) for k, cells in enumerate(found.rows, 1)]
        header = 1 if found.has_names else None
        grid = Grid(rows, epoch=found.epoch, header=header)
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
        raise ValueError(f"{encoding!r} is not a known encoding.") from error
    except UnicodeDecodeError as error:
        text = raw.decode("cp1252", "replace")
        if "\0" in text and not encoding:
            raise ValueError(_NOT_TEXT) from error
        # Western words never run three accented letters together; other scripts do.
        if encoding or re.search("\ufffd|[\xa1-\u2122]{3}", text):
            raise ValueError(
                f"The file is not {encoding or 'UTF-8 or Western Windows'} text. Name "
                f"its code page, or save it as UTF-8. {_code_pages(raw)}"
            ) from error
    if words := dict.fromkeys(re.findall(r"\w*[\xc0-\u0192]\w*", text)):
        warn(
            f"The file is not UTF-8, and was read as Windows-1252: {listing(words, 3)}. "
            "If those letters are wrong, name the code page, as in "
            f"{advice('encoding', 'cp1250')}."
        )
    return text


def _code_pages(raw: bytes) -> str:
    """Advise the code pages that fit, the likeliest first, each with a word in it."""
    found = []
    for encoding, letters in {"utf-8": r"\w", **_SCRIPTS, "cp1252": "[\xc0-\xff]"}.items():
        try:
            words = re.findall(r"[^\0-\x7f]+", raw.decode(encoding))[:200]
        except UnicodeDecodeError:
            continue
        sample = "".join(words)
        share = len(re.findall(letters, sample)) / max(len(sample), 1)
        found.append((share, f"{advice('encoding', encoding)} gives {sample[:10]!r}"))
    found.sort(key=lambda pair: -pair[0])
    return "; ".join(text for _, text in found[:3]) + "."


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
        return _delimited(text[hint.end() :], hint[1])
    sample = "\n".join(line[:2000] for line in text[:10_000_000].splitlines()[:60])

    def fit(delimiter: str) -> tuple[float, int]:
        # With the right delimiter, whole rows are dates and numbers.
        rows = [r.cells[:40] for r in _split(sample, delimiter) if len(r.cells) > 1]
        shares = (sum(is_value(c) or is_date(c) for c in r) / len(r) for r in rows)
        return sum(shares), len(rows)

    delimiter = max(_DELIMITERS, key=fit)
    require_room(len(raw), text.count(delimiter), text.count("\n"))
    return _delimited(text, delimiter)


def _delimited(text: str, delimiter: str) -> Grid:
    rows = _split(text, delimiter)
    if not rows or text.endswith(("\n", "\r")):
        return Grid(rows, delimiter)
    return Grid(rows, delimiter, open_line=rows[-1].line)
