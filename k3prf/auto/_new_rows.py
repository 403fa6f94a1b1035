"""Placing new rows among a model's own, since each forecast remembers those before it."""

import numpy as np
import pandas as pd

from k3prf._input.blocks import Block
from k3prf._input.labels import is_ordered, same_sample
from k3prf._input.model_data import ModelData
from k3prf._input.timeline import Timeline
from k3prf._runtime.types import Array, Rows
from k3prf.auto._features import Memory


def features_of(data: ModelData, memory: Memory, new: Block) -> tuple[Array, Rows]:
    """Return the features of new rows, and their places counted from the model's first."""
    raw = data.predictors().raw
    dates = data.dates(np.arange(len(raw)))
    if dates is not None and _shares_dates(pd.DataFrame(raw, dates), new):
        return _placed_by_date(memory, pd.DataFrame(raw, dates), new.frame())

    # Rows without dates follow the sample, unless they start at one of its rows.
    same = np.isclose(raw, new.values[0], 1e-12, 0, equal_nan=True).all(axis=1)
    start = int(np.flatnonzero(same)[-1]) if same.any() else len(raw)
    features = memory.features(np.vstack([raw[:start], new.values]))
    return features[start:], np.arange(start, len(features))


def _shares_dates(own: pd.DataFrame, new: Block) -> bool:
    if new.index is None or not is_ordered(new.index):
        return False
    return new.index.dtype.kind == own.index.dtype.kind and same_sample(own, new.frame())


def _placed_by_date(
    memory: Memory, own: pd.DataFrame, new: pd.DataFrame
) -> tuple[Array, Rows]:
    dates = own.index.union(new.index.unique())
    try:
        Timeline.regular(dates)
    except ValueError as error:
        raise ValueError(
            "Each forecast remembers the rows before it, so new rows must follow "
            f"{own.index[-1]} without a break. Add the rows in between."
        ) from error
    places = dates.get_indexer(new.index)
    rows = own.reindex(dates).to_numpy(copy=True)
    rows[places] = new.to_numpy()
    from_the_first = (places - dates.get_loc(own.index[0])).clip(0)
    return memory.features(rows)[places], from_the_first
