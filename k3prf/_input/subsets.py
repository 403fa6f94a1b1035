"""The rows of a formula's data that a model is to use."""

from typing import Any

import numpy as np
import pandas as pd

from k3prf._runtime.types import Mask


def chosen_rows(frame: pd.DataFrame, subset: Any) -> Mask:
    """Flag the rows that ``frame.loc[subset]`` would give."""
    if subset is None:
        return np.ones(len(frame), bool)
    subset = subset(frame) if callable(subset) else subset
    try:
        places = np.atleast_1d(pd.Series(np.arange(len(frame)), frame.index).loc[subset])
    except (LookupError, TypeError, ValueError, pd.errors.IndexingError) as error:
        raise ValueError(
            f"subset does not fit the rows of data ({error}). Give a flag for each row, "
            'labels of the index, or a slice such as slice("1990", "2019").'
        ) from error
    counts = np.bincount(places, minlength=len(frame))
    if counts.max() != 1:
        raise ValueError("subset must choose at least one row, and none twice.")
    return counts > 0


def with_holes(frame: pd.DataFrame, chosen: Mask) -> pd.DataFrame:
    """Cut off the rows at both ends. Empty the others, so that distances in time stay."""
    first, last = np.flatnonzero(chosen)[[0, -1]]
    frame, chosen = frame.iloc[first : last + 1], chosen[first : last + 1]
    if chosen.all():
        return frame
    by_place = frame.reset_index(drop=True)
    return by_place[chosen].reindex(by_place.index).set_axis(frame.index)
