"""Data in the user's own units, with a target that may be late."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from k3prf._core.direct import require_pairs
from k3prf._core.memory import Memory
from k3prf._core.pairs import Pairs
from k3prf._core.persistence import TRANSFORMS
from k3prf._core.target import Targets
from k3prf._input.blocks import Block
from k3prf._input.labels import is_ordered, same_sample
from k3prf._input.model_data import ModelData
from k3prf._input.timeline import Timeline
from k3prf._runtime.checks import listing, one_of, whole_number
from k3prf._runtime.types import Array, Rows


class AutoData(ModelData):
    """`ModelData` with the transforms and the memory that its rows call for."""

    def __init__(
        self,
        endog: Any,
        exog: Any,
        horizon: int,
        aggregate: str | None,
        transform: str | None,
        missing: str,
    ) -> None:
        self.asked = one_of(transform, "transform", TRANSFORMS)
        options: dict[str, Any] = {
            "aggregate": aggregate,
            "missing": missing,
            "standardize": False,
        }
        horizon = whole_number(horizon, "horizon", 1)
        super().__init__(endog, exog, None, horizon=horizon, lags=0, **options)
        super().pairs(1)  # refuses a constant target
        self.choose(transform)
        self.memory = Memory.learn(self.raw, self.usable[: self.last + 1])

    def choose(self, transform: str | None) -> None:
        """Settle the target's transform, and the lags that the origin has."""
        if transform == "log-diff" and (self.y <= 0).any():
            raise ValueError(
                f"The target has no logarithm {self.endog.locate(self.endog.values <= 0)}. "
                'Use transform="diff".'
            )
        self.targets = Targets.at(
            self.y[None, : self.last + 1], self.last, transform, self.aggregate
        )

    @property
    def raw(self) -> Array:
        """The predictors in use, with their gaps, up to the origin."""
        return self.scaler.select(self.exog.values)[: self.last + 1]

    @property
    def training(self) -> Targets:
        """The target as it is learnt from: without appended rows, with today's gaps."""
        if self.fitted_on is None:
            return self.targets
        return replace(self.fitted_on.targets, offsets=self.targets.offsets)

    def continued(self, blocks: list[Block], timeline: Timeline | None) -> Self:
        new = super().continued(blocks, timeline)
        new.choose(self.transform)
        return new

    def relearnt(self, inputs: dict[str, Any]) -> Self:
        options = self.horizon, self.aggregate, self.asked, self.missing
        return type(self)(inputs["endog"], inputs["exog"], *options)

    def pairs(self, horizon: int) -> Pairs:
        pairs = self.training.pairs(
            self.usable[: (self.fitted_on or self).last + 1], horizon
        )
        require_pairs(pairs, 3)
        return pairs

    def origin(self) -> tuple[Any, Array]:
        if self.missing != "impute":
            super().origin()  # refuses an incomplete row
        row = np.array([self.last])
        return row, self.targets.lags(row)

    def features_of(self, new: Block) -> tuple[Array, Rows]:
        """Return the features of new rows, and their places among the model's own."""
        raw, index = self.raw, self.dates(np.arange(self.last + 1))
        if (
            index is not None
            and new.index is not None
            and is_ordered(new.index)
            and (
                new.index.dtype.kind == index.dtype.kind
                and same_sample(pd.DataFrame(raw, index), new.frame())
            )
        ):
            dates = index.union(new.index.unique())
            try:
                Timeline.regular(dates)
            except ValueError as error:
                raise ValueError(
                    "Each forecast remembers the rows before it, so new rows must follow "
                    f"{index[-1]} without a break. Add the rows in between."
                ) from error
            rows = np.full((len(dates), raw.shape[1]), np.nan)
            rows[dates.get_indexer(index)], places = raw, dates.get_indexer(new.index)
            rows[places] = new.values
            own = (places - dates.get_loc(index[0])).clip(0)
            return self.memory.features(rows)[places], own
        # Rows without dates follow the sample, unless they start at one of its rows.
        same = np.isclose(raw, new.values[0], 1e-12, 0, equal_nan=True).all(axis=1)
        start = int(np.flatnonzero(same)[-1]) if same.any() else len(raw)
        features = self.memory.features(np.vstack([raw[:start], new.values]))
        return features[start:], np.arange(start, len(features))

    @property
    def transform(self) -> str | None:
        diff, log = self.targets.transform
        return "log-diff" if log[0] else "diff" if diff[0] else None

    def notes(self, pairs: Pairs) -> list[str]:
        name, offsets = self.endog.names[0], self.targets.offsets
        how = {None: "as it is", "diff": "in changes", "log-diff": "in changes of its log"}
        why = ", chosen from the data" * (self.asked == "auto")
        notes = [
            f"{name} is modelled {how[self.transform]}{why}; forecasts are in its units."
        ]
        if absent := sorted(set(range(offsets[-1])) - set(offsets), reverse=True):
            notes.append(
                f"{name} lacks {listing(self.label(self.last - k) for k in absent)}. "
                "That is bridged: training rows are given the same gap, so the intervals "
                "allow for it."
            )
        if smooth := [self.names[k] for k in np.flatnonzero(self.memory.transform.diff)]:
            notes.append(f"Predictors that were differenced: {listing(smooth)}.")
        return notes + super().notes(pairs)
