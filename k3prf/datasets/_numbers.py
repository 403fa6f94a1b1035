"""Reading numbers as people write them."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from k3prf._input.date_text import date_fields
from k3prf._runtime.checks import listing, warn
from k3prf._runtime.types import Array, Mask

_GAPS = {"", ".", "..", "...", ":", "-", "--", "\u2013", "\u2014", "na", "n/a", "n.a."}
_GAPS |= {"#n/a", "#na", "#nv", "<na>", "nan", "null", "none", "nd"}


def _pattern(decimal: str, other: str) -> re.Pattern[str]:
    mark, space = re.escape(decimal), rf"[{other} '\u2019\xa0\u202f\u2009]"
    # Groups of three digits, or of two before the last three, as in India.
    grouped = rf"[1-9]\d{{0,2}}(?:{space}\d{{3}})+|[1-9]\d?(?:{space}\d\d)+{space}\d{{3}}"
    number = rf"(?:(?:\d+|{grouped})(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?"
    return re.compile(rf"[-+\u2212]?{number}|\({number}\)")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = re.compile(r"-?\d+(\.\d*)?")
_NINES = re.compile(r"-99+(\.9+)?|999+(\.9+)?")
_DECORATED = re.compile(r"\W*\d[\d\W]*[a-z]{0,3}\W*", re.IGNORECASE)  # 12%, $5, 1.5 p


def is_gap(cell: Any) -> bool:
    return isinstance(cell, str) and cell.lower() in _GAPS


def is_number(cell: Any) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return not isinstance(cell, str) or any(p.fullmatch(cell) for p in _PATTERNS.values())


def is_value(cell: Any) -> bool:
    return is_gap(cell) or is_number(cell)


def is_text(cell: Any) -> bool:
    """Whether a cell is words or a date, rather than a number with some decoration."""
    return not is_number(cell) and (
        not _DECORATED.fullmatch(cell) or bool(date_fields(cell))
    )


def _to_float(cell: Any, decimal: str) -> float:
    if not isinstance(cell, str) or (decimal == "." and _PLAIN.fullmatch(cell)):
        return float(cell)
    if is_gap(cell):
        return np.nan
    if not _PATTERNS[decimal].fullmatch(cell):
        raise ValueError(cell)
    signed = cell.replace("\u2212", "-").replace("(", "-")
    return float(re.sub(rf"[^-+\deE{decimal}]", "", signed).replace(",", "."))


def parse_numbers(
    rows: list[list[Any]],
    decimal: str | None,
    delimiter: str | None,
    locate: Callable[[int, int], str],
) -> Array:
    """Convert every cell under one decimal mark, or name the cell that prevents it."""
    readings, obstacles = [], []
    for mark in decimal or ".,":
        values = np.empty((len(rows), len(rows[0])))
        try:
            for i, cells in enumerate(rows):
                for j, cell in enumerate(cells):
                    values[i, j] = _to_float(cell, mark)
        except ValueError:
            obstacles.append((i, j))
        else:
            readings.append(values)

    if not readings:
        i, j = max(obstacles)
        if not is_number(rows[i][j]):
            raise ValueError(
                f"{locate(i, j)} is {rows[i][j]!r}, which is not a number. Correct it, "
                "name it in gap_codes= if it is a gap, or drop the column with exclude=."
            )
        cells = [f"{locate(i, j)} is {rows[i][j]!r}" for i, j in dict.fromkeys(obstacles)]
        raise ValueError(
            f"The decimal marks disagree: {', and '.join(cells)}. Write all numbers "
            "one way, and pass that mark as decimal=."
        )
    if len(readings) == 2:
        for i, j in np.argwhere(np.abs(readings[0] - readings[1]) > 0):
            # Between commas, 1.234 is the standard way to write a decimal.
            if delimiter != "," or "," in rows[i][j]:
                raise ValueError(
                    f"{locate(i, j)} is {rows[i][j]!r}, which could be "
                    f"{readings[0][i, j]:g} or {readings[1][i, j]:g}, and no other "
                    'number settles it. Pass decimal="." or decimal=",".'
                )
    return readings[0]


def without_gap_codes(frame: pd.DataFrame, codes: list[float] | None) -> pd.DataFrame:
    """Turn the numbers that stand for gaps into NaN; by default, guess them and warn."""
    if codes is not None:
        # Single precision stores -99.99 inexactly.
        return frame.mask(np.isclose(frame.to_numpy()[..., None], codes, 1e-7, 0).any(-1))
    gaps = np.column_stack([_coded_gaps(column) for column in frame.to_numpy().T])
    if gaps.any():
        found = listing(f"{code:g}" for code in np.unique(frame.to_numpy()[gaps]))
        warn(
            f"{found} was read as a gap, {gaps.sum()} times, in "
            f"{listing(frame.columns[gaps.any(axis=0)])}. Pass gap_codes=[] to keep it, or "
            "name the codes with gap_codes=."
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
