"""Pooled panels: rows whose MultiIndex names a unit and a date."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from k3prf._core.pooled import Pooled
from k3prf._input.date_text import DATE_NAMES
from k3prf._input.labels import as_dates, is_dated, is_ordered, tells_year
from k3prf._runtime.types import Array

_COUNTERS = re.compile(r"t|yr|week|day|wave", re.IGNORECASE)


def _read(level: pd.Index) -> pd.Index:
    """Return a level's labels as dates or numbers, if they can be read as such."""
    with suppress(ValueError):  # a unit's name may look like a date
        return as_dates(level)
    return level


def _is_named_like_time(level: pd.Index) -> bool:
    name = str(level.name)
    return bool(DATE_NAMES.fullmatch(name) or _COUNTERS.fullmatch(name))


def date_level(index: pd.Index) -> int | None:
    """Return the place of the level of dates, if the rows are a pooled panel."""
    if not isinstance(index, pd.MultiIndex):
        return None
    levels = [_read(level) for level in index.remove_unused_levels().levels]
    years = [is_ordered(level) and all(map(tells_year, level)) for level in levels]
    named = [is_ordered(level) and _is_named_like_time(level) for level in levels]
    # The surest sign first: a firm's number can look like a year.
    signs = [(is_dated(level), named[k], years[k]) for k, level in enumerate(levels)]
    surest = max(signs)
    return signs.index(surest) if any(surest) else None


def pooled_rows(index: pd.Index, y: Array) -> Pooled | None:
    """Return each row's place in time, or None if the rows are no pooled panel."""
    place = date_level(index)
    if place is None:
        return None
    dates = _read(index.get_level_values(place))
    if dates.hasnans:
        raise ValueError("The panel has rows without a date. Date them or drop them.")
    numbers = pd.factorize(dates, sort=True)[0]
    others = [index.get_level_values(k) for k in range(index.nlevels) if k != place]
    units = [pd.factorize(labels.astype(str), sort=True)[0] for labels in others]
    # The last key sorts first. The target parts any rows that share all their labels.
    ranks = np.lexsort([y, *units, numbers]).argsort()
    if not numbers.any():
        return Pooled(ranks, ranks)  # one date is a cross-section, and is cut by unit
    return Pooled(numbers, ranks)


def describe(index: pd.Index) -> list[str]:
    """Say, for a summary, how rows with a MultiIndex are cut into blocks."""
    if not isinstance(index, pd.MultiIndex):
        return []
    place = date_level(index)
    if place is None:
        return [
            "No level of the MultiIndex holds dates, so blocks follow the order of the "
            "rows. For a pooled panel, name the level of dates 'date'."
        ]
    return [
        f"The rows are a pooled panel, dated by the level {_label(index, place)!r}. Folds "
        "and standard errors keep each date's rows together."
    ]


def _label(index: pd.Index, place: int) -> object:
    return place if index.names[place] is None else index.names[place]


def recipe(index: pd.Index, place: int) -> str:
    """Say how to pair each unit's predictors with its own later target."""
    units = [_label(index, k) for k in range(index.nlevels) if k != place]
    level = units[0] if len(units) == 1 else units
    return (
        "The rows are a pooled panel, which only K3PRF takes, and only with horizon=0. To "
        "look h periods ahead, give every unit a row for each of its dates, and shift "
        f"the target within it: ahead = endog.sort_index().groupby(level={level!r})"
        '.shift(-h). Then fit K3PRF(ahead, exog, horizon=0, missing="drop").'
    )
