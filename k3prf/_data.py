"""A model's data: checked, aligned and scaled once, and the same done to new rows."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from k3prf._checks import listing, one_of, true_or_false, warn, whole_number
from k3prf._core.direct import require_pairs
from k3prf._core.pairs import AGGREGATES, Pairs, lagged, make_pairs
from k3prf._core.scaling import MISSING, Scaler, is_constant
from k3prf._core.types import Array, Rows
from k3prf._inputs import Block, align, as_block, reindex
from k3prf._timeline import Timeline, is_dated, require_unique

WAYS_OUT = (
    'Choose missing="impute" to fill predictors with their means, "drop" to leave out '
    'the incomplete pairs, or "drop_columns" to leave out the incomplete predictors.'
)


class ModelData:
    """The target, predictors and proxies on common dates."""

    def __init__(
        self,
        endog: Any,
        exog: Any,
        proxies: Any,
        *,
        horizon: int,
        lags: int,
        aggregate: str | None,
        standardize: bool,
        missing: str,
    ) -> None:
        self.horizon = whole_number(horizon, "horizon")
        self.lags = whole_number(lags, "lags")
        self.aggregate = one_of(aggregate, "aggregate", AGGREGATES)
        self.missing = one_of(missing, "missing", MISSING)
        standardize = true_or_false(standardize, "standardize")
        if horizon == 0 and (lags or aggregate):
            raise ValueError(
                "horizon=0 takes rows as already paired, so lags and aggregate do not "
                "apply. Pass series on the same dates, and a horizon of at least 1."
            )

        given = [as_block(endog, "endog"), as_block(exog, "exog")]
        if given[0].values.shape[1] != 1:
            raise ValueError(
                f"endog must be one series; it has {given[0].values.shape[1]} columns. "
                "Fit one model for each target, or use backtest."
            )
        if isinstance(proxies, str | list | tuple) and all(
            isinstance(p, str) for p in proxies
        ):
            raise ValueError(
                "proxies takes the series themselves, such as data[names]. To name "
                "them, use from_formula."
            )
        if proxies is not None:
            given.append(as_block(proxies, "proxies"))
        blocks, self.timeline = align(given, timed=horizon > 0)
        self.endog, self.exog = blocks[:2]
        self.proxies = blocks[2] if proxies is not None else None
        if missing == "raise":
            _require_complete(given, blocks)

        self.y = self.endog.values[:, 0]
        if lags >= len(self.y):
            raise ValueError(f"Too few rows: {len(self.y)} for {lags} lags. Use fewer.")
        self.scaler = Scaler.learn(self.exog.values, missing, standardize)
        self.x, self.usable = self.scaler.apply(self.scaler.select(self.exog.values))
        if self.scaler.constant.any():
            names = listing(self.predictors(self.scaler.constant))
            warn(f"Constant or empty predictors were left out: {names}.")

    def predictors(self, which: Any) -> list[Hashable]:
        names = self.exog.names
        return [names[k] for k in np.flatnonzero(which)]

    @property
    def names(self) -> list[Hashable]:
        """The predictors in use."""
        return self.predictors(self.scaler.keep)

    @property
    def known(self) -> Array:
        """The usable rows of scaled predictors."""
        return self.x if self.usable.all() else self.x[self.usable]

    def pairs(self, horizon: int) -> Pairs:
        """Return the training sample for a horizon."""
        z = None if self.proxies is None else self.proxies.values.T
        pairs = make_pairs(
            self.y[None], self.usable, horizon, self.lags, self.aggregate, z
        )
        require_pairs(pairs, 3)
        if is_constant(pairs.y, axis=1).any():
            raise ValueError(
                f"The target {self.endog.names[0]} is constant over the sample, so "
                "there is nothing to forecast. Choose a target that varies."
            )
        if self.proxies is not None and pairs.proxies is not None:
            _require_independent(pairs.proxies, self.proxies.names)
        return pairs

    def origin(self) -> tuple[Array, Array]:
        """Return the last row and the target's lags at it, to forecast from."""
        row = np.array([len(self.x) - 1])
        date = "" if self.timeline is None else f" ({self.timeline.index[-1]})"
        if not self.usable[-1]:
            gaps = np.isnan(self.exog.values[-1]) & self.scaler.keep
            raise ValueError(
                f"Forecasts start from the last row{date}, where these predictors are "
                f"missing: {listing(self.predictors(gaps))}. End the data earlier, or "
                'use missing="impute" if only some are missing.'
            )
        lags = lagged(self.y[None], self.lags, row)
        if np.isnan(lags).any():
            raise ValueError(
                f"Forecasts from the last row{date} need the last {self.lags} values "
                f"of {self.endog.names[0]}, and some are missing. End the data at the "
                f"target's last value{self._last_seen()}, or use K3PRF without lags."
            )
        return self.x[row], lags

    def _last_seen(self) -> str:
        dates = self.dates(np.flatnonzero(~np.isnan(self.y)))
        return "" if dates is None else f" ({dates[-1]})"

    def new_rows(self, exog: Any) -> Block:
        """Return new predictors in the model's order and scale."""
        width = self.exog.values.shape[1]
        if isinstance(exog, pd.Series) and width > 1:
            exog = pd.DataFrame([exog])
        named = self.exog.columns is not None and isinstance(exog, pd.DataFrame)
        if named:
            exog = select_columns(exog, self.names)
        block = as_block(exog, "exog")
        values = block.values
        if not named:
            values = values.T if width > 1 and np.ndim(exog) == 1 else values
            if values.shape[1] != width:
                raise ValueError(
                    f"exog has {values.shape[1]} columns, and the model was given "
                    f"{width}. Pass the same predictors in the same order."
                )
            values = self.scaler.select(values)
        own, index = self.endog.index, block.index
        if isinstance(own, pd.PeriodIndex) and isinstance(index, pd.DatetimeIndex):
            block = replace(block, index=index.tz_localize(None).to_period(own.freq))
        x, usable = self.scaler.apply(values)
        if not usable.all():
            block = replace(block, values=values, columns=self.names)
            raise ValueError(
                "exog has missing values (NaN) "
                f"{block.locate(np.isnan(values) & ~usable[:, None])}. Leave those "
                'rows out, or fit with missing="impute" if only some columns are '
                "missing."
            )
        return replace(block, values=x)

    def target_in(self, frame: pd.DataFrame) -> pd.Series | None:
        """Return the column of new data that continues the target, if there is one."""
        name = self.endog.names[0]
        if self.endog.columns is None or name not in frame:
            return None
        # A transformed target keeps its name, so the values must agree as well.
        if name in self.exog.names:
            own = self.exog.values[:, self.exog.names.index(name)]
            return frame[name] if _agree(own, self.y) else None
        if not self._matches(as_block(frame[name], "endog"), self.endog.values):
            raise ValueError(
                f"The column {name} differs from the model's target on the same dates, "
                "so it is unclear which gives the lags. Pass the right one as endog."
            )
        return frame[name]

    def _matches(self, new: Block, own: Array) -> bool:
        """Whether new rows equal the model's own, wherever they share a label."""
        places = pd.Index(self.endog.index).get_indexer(new.index)
        return _agree(new.values[places >= 0], own[places[places >= 0]])

    def new_lags(self, new: Block, endog: Any) -> Array:
        """Return the target's lags at new rows, from `endog` and the model's own."""
        count = len(new.values)
        if not self.lags:
            return np.empty((1, 0, count))
        given = None if endog is None else as_block(endog, "endog")
        dated = given is None or given.index is not None
        lags = np.full((1, self.lags, count), np.nan)
        if dated and self.timeline is not None and new.index is not None:
            # Row numbers recur in unrelated frames, so they alone prove nothing.
            same_rows = is_dated(new.index) or self._matches(new, self.x)
            for source in filter(None, (self.endog if same_rows else None, given)):
                require_unique(source.index, "endog")
                for k in range(self.lags):
                    found = reindex(source, self.timeline.shift(new.index, -k)).values
                    np.copyto(lags[0, k], found[:, 0], where=~np.isnan(found[:, 0]))
        elif given is not None:
            rows = np.arange(count) + len(given.values) - count
            lags = lagged(given.values.T[:1], self.lags, rows)
        if np.isnan(lags).any():
            rows = np.flatnonzero(np.isnan(lags).any(axis=(0, 1)))
            where = listing(rows if new.index is None else new.index[rows])
            raise ValueError(
                f"The model uses {self.lags} lags of the target, which are unknown at "
                f"rows {where}. Pass endog: the target by date, or an array that ends "
                f"at the last row of exog and starts {self.lags - 1} rows before it."
            )
        return lags

    def dates(self, rows: Rows) -> pd.Index | None:
        return None if self.timeline is None else self.timeline.index[rows]

    def later(self, index: pd.Index | None) -> pd.Index | None:
        """Return the dates that predictions from rows dated `index` are about."""
        if index is None:
            return None
        # A model fitted on arrays has only the new rows' own spacing to go by.
        step = 1 if index.dtype.kind in "iu" else getattr(index, "freq", None)
        timeline = self.timeline or Timeline(index[:1], step)
        return timeline.shift(index, self.horizon)

    def series(self, values: Array, index: pd.Index | None) -> Any:
        """Label values of the target, if there are labels."""
        if index is None:
            return values
        return pd.Series(values, index, name=self.endog.names[0])


def _agree(first: Array, second: Array) -> bool:
    return bool((np.isclose(first, second, atol=0) | np.isnan(first + second)).all())


def select_columns(frame: pd.DataFrame, names: list[Hashable]) -> pd.DataFrame:
    """Return the named columns, or say which are absent."""
    if absent := [name for name in names if name not in frame.columns]:
        raise ValueError(
            f"These columns are missing from the data: {listing(absent)}. Columns are "
            "matched by name; add them or correct the names."
        )
    return frame[names]


def _require_complete(given: list[Block], aligned: list[Block]) -> None:
    for before, block in zip(given, aligned, strict=True):
        lacking = len(block.values) - len(before.values)
        note = f"It has no row for {lacking} of the other inputs' dates. "
        block.require_complete(note * bool(lacking) + WAYS_OUT)


def _require_independent(proxies: Array, names: list[Hashable]) -> None:
    problem = is_constant(proxies, axis=1)
    if not problem.any():
        centred = proxies - proxies.mean(axis=1, keepdims=True)
        unit = centred / np.linalg.norm(centred, axis=1, keepdims=True)
        new_part = np.abs(np.linalg.qr(unit.T).R.diagonal())
        problem[: len(new_part)] = new_part < 1e-7
    if problem.any():
        raise ValueError(
            "These proxies are constant, or collinear with the ones before them: "
            f"{listing(names[k] for k in np.flatnonzero(problem))}. Leave them out."
        )
