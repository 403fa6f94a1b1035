"""A model's data: checked, aligned and scaled once."""

from __future__ import annotations

from collections.abc import Hashable
from copy import copy
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from k3prf._core.direct import require_pairs
from k3prf._core.pairs import AGGREGATES, Pairs, lagged, make_pairs, with_controls
from k3prf._core.scaling import MISSING, Scaler, is_constant
from k3prf._input.blocks import Block, align, as_block, warn_if_sparse
from k3prf._input.timeline import Timeline
from k3prf._runtime.checks import listing, one_of, true_or_false, warn, whole_number
from k3prf._runtime.types import Array, Rows

if TYPE_CHECKING:
    from k3prf._input.formula import Formula

WAYS_OUT = (
    'Choose missing="impute" to fill predictors with their means, "drop" to leave out '
    'the incomplete pairs, or "drop_columns" to leave out the incomplete predictors.'
)


class ModelData:
    """The target, predictors, proxies and controls on common dates."""

    formula: Formula | None = None  # what made them, and makes new rows alike
    controls: Block | None = None
    fitted_on: Self | None = None  # the data before any rows were appended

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
        controls: Any = None,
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
        for role, extra in {"proxies": proxies, "controls": controls}.items():
            if isinstance(extra, str | list | tuple) and all(
                isinstance(p, str) for p in extra
            ):
                raise ValueError(
                    f"{role} takes the series themselves, such as data[names]. To name "
                    "them, use from_formula."
                )
            given += [] if extra is None else [as_block(extra, role)]
        blocks, self.timeline = align(given, timed=horizon > 0)
        self.endog, self.exog = blocks[:2]
        roles = {block.role: block for block in blocks}
        self.proxies, self.controls = roles.get("proxies"), roles.get("controls")
        if missing == "raise":
            _require_complete(given, blocks)
        elif horizon:
            for block in blocks:
                seen = ~np.isnan(block.values).all(axis=1)
                warn_if_sparse(block.role, seen, block is self.endog)

        self.y = self.endog.values[:, 0]
        if lags >= len(self.y):
            raise ValueError(f"Too few rows: {len(self.y)} for {lags} lags. Use fewer.")
        self.scaler = Scaler.learn(self.exog.values, missing, standardize)
        self.x, self.usable = self.scaler.apply(self.scaler.select(self.exog.values))
        if self.scaler.constant.any():
            names = listing(self.predictors(self.scaler.constant))
            warn(f"Constant or empty predictors were left out: {names}.")

    @property
    def blocks(self) -> list[Block]:
        return [b for b in (self.endog, self.exog, self.proxies, self.controls) if b]

    def continued(self, blocks: list[Block], timeline: Timeline | None) -> Self:
        """Return these data with later rows, which are scaled alike and not learnt from."""
        new = copy(self)
        vars(new).update({block.role: block for block in blocks})
        new.timeline, new.fitted_on = timeline, self.fitted_on or self
        new.y = new.endog.values[:, 0]
        new.x, new.usable = self.scaler.apply(self.scaler.select(new.exog.values))
        return new

    def relearnt(self, inputs: dict[str, Any]) -> Self:
        """Return data with the same options, made from other inputs."""
        options = {k: getattr(self, k) for k in ("horizon", "lags", "aggregate", "missing")}
        options["standardize"] = self.scaler.scale is not None
        options["proxies"] = None
        return type(self)(**options | inputs)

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
        if self.fitted_on:
            return self.fitted_on.pairs(horizon)
        z, c = (None if b is None else b.values.T for b in (self.proxies, self.controls))
        pairs = make_pairs(
            self.y[None], self.usable, horizon, self.lags, self.aggregate, z, c
        )
        require_pairs(pairs, 3)
        if is_constant(pairs.y, axis=1).any():
            raise ValueError(
                f"The target {self.endog.names[0]} is constant over the sample, so "
                "there is nothing to forecast. Choose a target that varies."
            )
        if self.proxies is not None and pairs.proxies is not None:
            require_independent(pairs.proxies, self.proxies.names)
        if self.controls is not None and pairs.controls is not None:
            require_independent(pairs.controls, self.controls.names, "controls")
        return pairs

    @property
    def last(self) -> int:
        """The row that forecasts start from: the last one with any value."""
        if self.usable[-1]:
            return len(self.y) - 1
        filled = ~np.isnan(self.y) | ~np.isnan(self.exog.values).all(axis=1)
        return int(np.flatnonzero(filled)[-1])

    def label(self, row: int) -> str:
        return f"row {row}" if self.timeline is None else str(self.timeline.index[row])

    def origin(self) -> tuple[Array, Array]:
        """Return the last row and the target's lags at it, to forecast from."""
        row, last = np.array([self.last]), self.last
        lags = lagged(self.y[None], self.lags, row)
        if not self.usable[last]:
            gaps = np.isnan(self.exog.values[last]) & self.scaler.keep
            fill = ', or use missing="impute"' * bool(gaps.sum() < len(self.names))
            raise ValueError(
                f"Forecasts start from the last row ({self.label(last)}), where these "
                f"predictors are missing: {listing(self.predictors(gaps))}. "
                f"{self._earlier_end()}{fill}."
            )
        if np.isnan(lags).any():
            gaps = listing(map(self.label, last - np.flatnonzero(np.isnan(lags))[::-1]))
            raise ValueError(
                f"Forecasts from the last row ({self.label(last)}) need the last "
                f"{self.lags} values of {self.endog.names[0]}, which lacks {gaps}. "
                f"{self._earlier_end()}, or use K3PRF without lags. "
                "AutoK3PRF bridges such gaps."
            )
        if self.timeline is None and last < len(self.y) - 1:
            warn(f"The last rows are empty, so forecasts count from row {last}.")
        if self.controls is None:
            return self.x[row], lags
        controls = self.controls.values[row].T
        if np.isnan(controls).any():
            raise ValueError(
                f"Forecasts need the controls in the last row ({self.label(last)}). Fill "
                "them, or end the data earlier."
            )
        return self.x[row], with_controls(lags, controls)

    def _earlier_end(self) -> str:
        lags = lagged(self.y[None], self.lags, np.arange(len(self.y)))
        end = np.flatnonzero(self.usable & ~np.isnan(lags).any(axis=(0, 1)))[-1]
        if np.isnan(self.y[end + 1 :]).all():
            return f"End the data at the target's last value ({self.label(end)})"
        return f"End the data at {self.label(end)}"

    def dates(self, rows: Rows) -> pd.Index | None:
        return None if self.timeline is None else self.timeline.index[rows]

    def later(self, index: pd.Index | None) -> pd.Index | None:
        """Return the dates that predictions from rows dated `index` are about."""
        if index is None:
            return None
        # A model fitted on arrays has only the new rows' own spacing to go by.
        step = 1 if index.dtype.kind in "iu" else getattr(index, "freq", None)
        step = index.freq.n if isinstance(index, pd.PeriodIndex) else step
        timeline = self.timeline or Timeline(index[:1], step)
        return timeline.through(index).shift(index, self.horizon)

    def facts(self, pairs: Pairs) -> dict[str, Any]:
        """Describe the training sample."""
        rows = {"Dep. Variable": self.endog.names[0], "Horizon": self.horizon}
        if self.aggregate:
            rows["Aggregate"] = self.aggregate
        if (dates := self.dates(pairs.rows[[0, -1]] + self.horizon)) is not None:
            first, last = dates.to_flat_index().astype(str)
            rows |= {"First target": first, "Last target": last}
        counts = {"No. Observations": len(pairs.rows), "No. Predictors": len(self.names)}
        return rows | counts

    def notes(self, pairs: Pairs) -> list[str]:
        """Say what was filled or left out."""
        keep, last = self.scaler.keep, self.last
        notes = self.timeline.notes() if self.timeline and self.horizon else []
        if last < len(self.y) - 1:
            notes.append(f"Rows after {self.label(last)} are empty; forecasts start there.")
        gaps = np.isnan(self.exog.values[:, keep]) & self.usable[:, None]
        if gaps.any():
            notes.append(
                f"{gaps.sum()} missing predictor values were filled with their column's "
                f"mean, {gaps[last].sum()} of them in the last row."
            )
        if self.fitted_on:
            rows = len(self.y) - len(self.fitted_on.y)
            notes.append(f"Rows appended: {rows}. They move the origin, and not the fit.")
        unpaired = self.horizon + max(pairs.lags.shape[1] + pairs.reach - 1, 0)
        if lost := (self.fitted_on or self).last + 1 - unpaired - len(pairs.rows):
            notes.append(f"Pairs left out for missing values: {lost}.")
        if not keep.all():
            names = listing(self.predictors(~keep))
            notes.append(f"Predictors left out as constant or incomplete: {names}.")
        return notes

    def series(self, values: Array, index: pd.Index | None) -> Any:
        """Label values of the target, if there are labels."""
        if index is None:
            return values
        return pd.Series(values, index, name=self.endog.names[0])


def _require_complete(given: list[Block], aligned: list[Block]) -> None:
    for before, block in zip(given, aligned, strict=True):
        lacking = len(block.values) - len(before.values)
        note = f"It has no row for {lacking} of the other inputs' dates. "
        block.require_complete(note * bool(lacking) + WAYS_OUT)


def require_independent(
    proxies: Array, names: list[Hashable], role: str = "proxies"
) -> None:
    problem = is_constant(proxies, axis=1)
    if not problem.any():
        centred = proxies - proxies.mean(axis=1, keepdims=True)
        unit = centred / np.linalg.norm(centred, axis=1, keepdims=True)
        new_part = np.abs(np.linalg.qr(unit.T).R.diagonal())
        problem[: len(new_part)] = new_part < 1e-7
    if problem.any():
        raise ValueError(
            f"These {role} are constant, or collinear with the ones before them: "
            f"{listing(names[k] for k in np.flatnonzero(problem))}. Leave them out."
        )
