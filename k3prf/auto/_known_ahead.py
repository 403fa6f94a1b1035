"""Controls that are known in advance: a table by date, which may go beyond the sample."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from k3prf._input import new_rows
from k3prf._input.blocks import Block, as_block, select_columns
from k3prf._input.labels import is_dated, require_unique
from k3prf._input.model_data import ModelData, require_independent
from k3prf._runtime.checks import listing
from k3prf._runtime.types import Array
from k3prf._runtime.wording import either


def labels_of(data: ModelData, count: int) -> pd.Index:
    """Return the labels of the first `count` rows, which may go on after the data."""
    if data.timeline is None:
        return pd.RangeIndex(count)
    own = data.timeline.index[:count]
    return own.append(data.timeline.future(count - len(own))) if count > len(own) else own


def _as_table(data: ModelData, block: Block, rows: range) -> pd.DataFrame:
    """Label controls like the model's rows. Without labels, they are at exactly `rows`."""
    index, model_is_dated = block.index, is_dated(labels_of(data, 1))
    if index is not None and is_dated(index) and not model_is_dated:
        raise ValueError(
            "controls has dates, and the other inputs have none. Give them dates too, or "
            "pass controls.to_numpy()."
        )
    # A frame may merely count its rows from 0.
    counts_its_rows = index is not None and index.equals(pd.RangeIndex(len(index)))
    fits = len(block.values) == len(rows)
    if index is None or (counts_its_rows and (fits or model_is_dated)):
        index = labels_of(data, rows.stop)[rows.start :]
        if not fits:
            raise ValueError(
                f"controls has {len(block.values)} rows and no dates, so they cannot be "
                f"placed. Give it dates, or exactly the {len(rows)} rows for "
                f"{listing(index, 2)}."
            )
    require_unique(index, "controls")
    return pd.DataFrame(block.values, index, block.names)


@dataclass(frozen=True)
class KnownAhead:
    table: pd.DataFrame

    @classmethod
    def read(cls, data: ModelData, controls: Any) -> KnownAhead:
        if isinstance(controls, str):
            raise ValueError("controls takes the series themselves, such as data[names].")
        block = as_block(new_rows.read(data, controls, "controls"), "controls")
        known = cls(_as_table(data, block, range(len(data.y))))
        require_independent(
            known.in_sample(data)[:, ~np.isnan(data.y)], block.names, "controls"
        )
        return known

    def extended(self, data: ModelData, controls: Any, count: int) -> KnownAhead:
        """Add later values. Those that the fit has used cannot change."""
        names = list(self.table.columns)
        given = new_rows.read(data, controls, "controls")
        if isinstance(given, pd.DataFrame):
            given = select_columns(given, names)
        block = as_block(given, "controls")
        if block.values.shape[1] != len(names):
            raise ValueError(f"controls must have the model's {len(names)} columns.")
        rows = range(data.last + 1, data.last + 1 + count)
        later = _as_table(data, block, rows).set_axis(names, axis=1)

        used = later[later.index.isin(labels_of(data, data.last + 1))]
        change = used - self.table.reindex(used.index)
        if (change.abs() > 1e-12 * used.abs()).any(axis=None):
            raise ValueError(
                "controls differs from the model's on dates that it was fitted on. Give "
                "later dates only, or fit a new model."
            )
        return KnownAhead(later.combine_first(self.table)[names])

    def values(self, labels: pd.Index, needed: Any) -> Array:
        """Return ``(controls, labels)``. The rows flagged as `needed` must have values."""
        values = self.table.reindex(labels).to_numpy(float).T
        lacking = np.isnan(values).any(axis=0) & needed
        if lacking.any():
            raise ValueError(
                f"The controls, {listing(self.table.columns)}, are unknown at "
                f"{listing(labels[lacking], 3)}; they run from {self.table.index.min()} "
                f"to {self.table.index.max()}. "
                + either(
                    "Pass their values as controls=, by the date that they are about.",
                    "Add rows for those dates to the file, with the controls alone.",
                )
            )
        return values

    def in_sample(self, data: ModelData) -> Array:
        return self.values(labels_of(data, len(data.y)), ~np.isnan(data.y))
