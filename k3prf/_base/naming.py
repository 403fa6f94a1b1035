"""Plain words for series, and sums over groups of them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd

from k3prf._runtime.checks import listing, warn
from k3prf.datasets._fred_names import OTHER, descriptions_among

ByName: TypeAlias = Mapping[Any, Any] | pd.Series

# The rows of a table of drivers that are no predictors.
OWN_PAST = "(own past)"
SEASON = "(season)"
CONTROLS = "(controls)"
SHORTER_HORIZON = "(shorter horizon)"
MODEL = "(model)"
NO_PREDICTORS = (OWN_PAST, SEASON, CONTROLS, SHORTER_HORIZON, MODEL)


def as_mapping(given: Any, role: str) -> dict[Any, Any]:
    if not isinstance(given, Mapping | pd.Series):
        raise TypeError(
            f"{role} must be a mapping or a Series by the series' names, such as "
            f"fred.{role}; got a {type(given).__name__}."
        )
    return {
        name: value
        for name, value in given.items()
        if pd.api.types.is_list_like(value) or not pd.isna(value)
    }


class Words:
    """What to call each series: the user's words, else ours for FRED's, else its name."""

    def __init__(self, predictors: Sequence[Hashable], descriptions: ByName | None) -> None:
        self._words = descriptions_among(predictors)
        if descriptions is not None:
            self._words |= as_mapping(descriptions, "descriptions")

    def __call__(self, name: Hashable) -> str:
        return str(self._words.get(name, name))


def _group_of_each(groups: ByName, predictors: Sequence[Hashable]) -> dict[Any, Any]:
    """Read a group for each series, or a list of series for each group."""
    given = as_mapping(groups, "groups")
    if not all(map(pd.api.types.is_list_like, given.values())):
        return given
    members = pd.Index([name for names in given.values() for name in names])
    if members.has_duplicates:
        twice = listing(members[members.duplicated()])
        raise ValueError(f"These series are in two groups: {twice}. Put each in one.")
    known = members.isin(predictors)
    if known.any() and not known.all():
        warn(f"groups lists names that are no predictors: {listing(members[~known])}.")
    return {name: group for group, names in given.items() for name in names}


def grouped(table: pd.DataFrame, groups: ByName | None) -> pd.DataFrame:
    """Add up the predictors' rows by group. The other rows stay, at the end."""
    if groups is None:
        return table
    predictors = [name for name in table.index if name not in NO_PREDICTORS]
    group_of = _group_of_each(groups, predictors)
    if not any(name in group_of for name in predictors):
        raise ValueError(
            f"groups names none of the predictors, which are {listing(predictors, 3)}. "
            "Map each predictor's name to its group, or each group to a list of names."
        )
    keys = [
        name if name in NO_PREDICTORS else group_of.get(name, OTHER) for name in table.index
    ]
    return table.groupby(pd.Index(keys, tupleize_cols=False), sort=False).sum()
