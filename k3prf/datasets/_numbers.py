"""Reading numbers as people write them."""

import re
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from k3prf._input.date_text import is_date
from k3prf._runtime.checks import listing, warn
from k3prf._runtime.types import Array, Mask
from k3prf.datasets._options import Options, advice, choices

_GAPS = {"", ".", "..", "...", ":", "-", "--", "\u2013", "\u2014", "na", "n/a", "n.a."}
_GAPS |= {"#n/a", "#na", "#nv", "<na>", "nan", "null", "none", "nd", "\u2026"}


def _pattern(decimal: str, other: str) -> re.Pattern[str]:
    mark, space = re.escape(decimal), rf"[{other} '\u2019\xa0\u202f\u2009]"
    # Groups of three digits, or of two before the last three, as in India.
    grouped = rf"[1-9]\d{{0,2}}(?:{space}\d{{3}})+|[1-9]\d?(?:{space}\d\d)+{space}\d{{3}}"
    number = rf"(?:(?:\d+|{grouped})(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?"
    return re.compile(rf"[-+\u2212]?{number}|\({number}\)")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_DASHES = {"-", "--", "\u2013", "\u2014"}
_SYMBOL = re.compile(r"[%$€£¥]")
_ABBREVIATED = re.compile(r"\W*\d[\d.,]* ?(?:[KMBT]|k|m|bn|mn)")
_PLAIN = re.compile(r"-?\d+(\.\d*)?")
_NINES = re.compile(r"-99+(\.9+)?|999+(\.9+)?")
_DECORATED = re.compile(r"\W*\d[\d\W]*[a-z]{0,3}\W*", re.IGNORECASE)  # 12%, $5, 1.5 p
# Statistical offices mark values as estimated, provisional, revised and so on.
_FLAGGED = re.compile(r"(.*[\d:])(?: [bcdefprsuz]{1,3}| ?[(\[][bcdefprsuz]{1,3}[)\]])")


class Places(NamedTuple):
    """How a message points to a cell."""

    row: Callable[[int], str]
    columns: list[str]

    def of(self, i: int, j: int) -> str:
        return f"{self.row(i)}, column {self.columns[j]},"


def is_gap(cell: Any) -> bool:
    return isinstance(cell, str) and cell.lower() in _GAPS


def is_number(cell: Any) -> bool:
    """Whether a cell is a number under either decimal mark."""
    if not isinstance(cell, str):
        return isinstance(cell, Real)
    return any(p.fullmatch(cell) for p in _PATTERNS.values())


def is_value(cell: Any) -> bool:
    return is_gap(cell) or is_number(cell)


def is_figure(cell: Any) -> bool:
    """Whether a cell is meant as a number, though it may be decorated, as 12% is."""
    if is_number(cell):
        return True
    if not isinstance(cell, str) or "=" in cell:  # 2015=100 is a unit
        return False
    return bool(_DECORATED.fullmatch(cell)) and not is_date(cell)


def is_text(cell: Any) -> bool:
    """Whether a cell is words or a date."""
    return not is_gap(cell) and not is_figure(cell)


def _to_float(cell: Any, decimal: str) -> float:
    if not isinstance(cell, str):
        return float(cell)  # a date among numbers raises TypeError
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    if is_gap(cell):
        return np.nan
    if not _PATTERNS[decimal].fullmatch(cell):
        raise ValueError(cell)
    signed = cell.replace("\u2212", "-").replace("(", "-")
    return float(re.sub(rf"[^-+\deE{decimal}]", "", signed).replace(",", "."))


def parse_numbers(
    rows: list[list[Any]], delimiter: str | None, places: Places, options: Options
) -> Array:
    """Convert every cell under one decimal mark, or name the cell that prevents it."""
    rows = _without_symbols(rows)
    _warn_of_dashes(rows, options)
    return _parsed(rows, delimiter, places, options)


def has_one_symbol(cells: list[Any]) -> bool:
    """Whether every value has the same sign of a unit, as in 1.5% or $3."""
    values = [str(cell) for cell in cells if not is_gap(cell)]
    symbols = _SYMBOL.findall(values[0]) if values else []
    return len(symbols) == 1 and all(
        value.count(symbols[0]) == 1 and is_number(_SYMBOL.sub("", value).strip())
        for value in values
    )


def is_abbreviated(cells: list[Any]) -> bool:
    """Whether most values are rounded to a letter, as 1.1M is."""
    values = [cell for cell in cells if not is_gap(cell)]
    if not any(
        isinstance(v, str) and v[-1].isalpha() for v in values[:: len(values) // 9 + 1]
    ):
        return False
    return 2 * sum(bool(_ABBREVIATED.fullmatch(str(v))) for v in values) > len(values)


def _without_symbols(rows: list[list[Any]]) -> list[list[Any]]:
    columns = [list(column) for column in zip(*rows, strict=True)]
    for column in filter(has_one_symbol, columns):
        column[:] = [_SYMBOL.sub("", str(cell)).strip() for cell in column]
    return [list(row) for row in zip(*columns, strict=True)]


def _warn_of_dashes(rows: list[list[Any]], options: Options) -> None:
    """Beside another mark for gaps, a dash often means nil or no change."""
    marks = {cell for row in rows for cell in row if isinstance(cell, str)}
    dashes, others = (
        sorted(marks & _DASHES),
        {m for m in marks - _DASHES if m and is_gap(m)},
    )
    if dashes and others:
        gaps, zeros = [*(options.gap_codes or ()), *dashes], [*options.zero_codes, *dashes]
        warn(
            f"{listing(map(repr, dashes))} was read as a gap, but the table also marks "
            f"gaps by {min(others)!r}. Pass {advice('zero_codes', zeros)} if it means 0, "
            f"or {advice('gap_codes', gaps)} to confirm it."
        )


def _parsed(
    rows: list[list[Any]], delimiter: str | None, places: Places, options: Options
) -> Array:
    readings, obstacles = [], []
    for mark in options.decimal or ".,":
        values = np.empty((len(rows), len(rows[0])))
        try:
            for i, cells in enumerate(rows):
                for j, cell in enumerate(cells):
                    values[i, j] = _to_float(cell, mark)
        except (TypeError, ValueError):
            obstacles.append((i, j))
        else:
            readings.append(values)

    if not readings:
        if plain := _without_flags(rows, places):
            return _parsed(plain, delimiter, places, options)
        raise _no_reading(rows, obstacles, places, options)
    if len(readings) == 2:
        for i, j in np.argwhere(np.abs(readings[0] - readings[1]) > 0):
            # Between commas, 1.234 is the standard way to write a decimal.
            if delimiter != "," or "," in rows[i][j]:
                raise ValueError(
                    f"{places.of(i, j)} is {rows[i][j]!r}, which could be "
                    f"{readings[0][i, j]:g} or {readings[1][i, j]:g}, and no other "
                    f"number settles it. Pass {choices('decimal', '.,')}."
                )
    return readings[0]


def _without_flags(rows: list[list[Any]], places: Places) -> list[list[Any]] | None:
    """Return the cells with 1.5 in place of "1.5 p", or None if none has such a flag."""
    plain = [list(cells) for cells in rows]
    flagged = []
    for i, cells in enumerate(rows):
        for j, cell in enumerate(cells):
            match = _FLAGGED.fullmatch(str(cell))
            if match and is_value(match[1]):
                plain[i][j] = match[1]
                flagged.append((i, j))
    if not flagged:
        return None
    i, j = flagged[0]
    warn(
        f"Letters after {len(flagged)} values were taken as flags, and left out. "
        f"{places.of(i, j)} is {rows[i][j]!r}, for example."
    )
    return plain


def _no_reading(
    rows: list[list[Any]],
    obstacles: list[tuple[int, int]],
    places: Places,
    options: Options,
) -> ValueError:
    """Explain why no decimal mark fits, with options that get past every such cell."""
    odd = [(i, j) for i, r in enumerate(rows) for j, c in enumerate(r) if not is_value(c)]
    if not odd and options.decimal is not None:
        other = "," if options.decimal == "." else "."
        i, j = obstacles[0]
        return ValueError(
            f"{places.of(i, j)} is {rows[i][j]!r}, which does not fit the decimal mark "
            f"that was given. Correct it, or pass {advice('decimal', other)}."
        )
    if not odd:
        cells = [
            f"{places.of(i, j)} is {rows[i][j]!r}" for i, j in dict.fromkeys(obstacles)
        ]
        return ValueError(
            f"The decimal marks disagree: {', and '.join(cells)}. Write all numbers one "
            "way."
        )
    ways = ["Correct it"]
    codes = list(dict.fromkeys(str(rows[i][j]) for i, j in odd))
    if len(codes) <= 5:
        given = list(options.gap_codes or ())
        ways.append(f"pass {advice('gap_codes', given + codes)} if that means a gap")
    columns = list(dict.fromkeys(places.columns[j] for _, j in odd))
    if len(columns) < len(places.columns):
        ways.append(f"leave it out with {advice('exclude', [*options.exclude, *columns])}")
    i, j = odd[0]
    return ValueError(
        f"{places.of(i, j)} is {str(rows[i][j])!r}, which is not a number. "
        f"{', or '.join(ways)}."
    )


def without_gap_codes(frame: pd.DataFrame, codes: list[float] | None) -> pd.DataFrame:
    """Turn the numbers that stand for gaps into NaN; by default, guess them and warn."""
    if codes is not None:
        # Single precision stores -99.99 inexactly.
        return frame.mask(np.isclose(frame.to_numpy()[..., None], codes, 1e-7, 0).any(-1))
    gaps = np.column_stack([_coded_gaps(column) for column in frame.to_numpy().T])
    if gaps.any():
        found = [f"{code:.7g}" for code in np.unique(frame.to_numpy()[gaps])]
        warn(
            f"{listing(found)} was read as a gap, {gaps.sum()} times, in "
            f"{listing(frame.columns[gaps.any(axis=0)])}. Pass "
            f"{advice('gap_codes', [])} to keep it, or "
            f"{advice('gap_codes', list(map(float, found)))} to confirm it."
        )
    return frame.mask(gaps)


def _coded_gaps(values: Array) -> Mask:
    """Flag rows of nines that lie apart from a column's other values."""
    gaps, large = np.zeros(len(values), bool), np.abs(values) >= 99
    codes = [v for v in np.unique(values[large]) if _NINES.fullmatch(f"{v:.7g}")]
    rest = values[~np.isin(values, codes) & ~np.isnan(values)]
    low, high = (rest.min(), rest.max()) if rest.size else (0, 0)
    for code in codes:
        far = max(low - code, code - high) > high - low and (code < 0 or len(rest) > 9)
        # These seldom occur by chance, so they need not be as far.
        telling = code <= -999 or np.isclose(code, -99.99)
        if far or (telling and (code < low or (values == code).sum() > 2)):
            gaps |= values == code
    return gaps
