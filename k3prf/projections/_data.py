"""A local projection's data: checked, aligned, and paired for each horizon."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from k3prf._base.diagnostics import is_persistent
from k3prf._core.least_squares import regress
from k3prf._core.pairs import lagged, lead
from k3prf._core.scaling import Scaler, is_constant
from k3prf._input import pooled
from k3prf._input.blocks import Block, align, as_block, warn_if_sparse
from k3prf._input.frames import as_pandas, date_column
from k3prf._input.labels import as_dates, is_dated
from k3prf._runtime.checks import listing, true_or_false, warn, whole_number
from k3prf._runtime.types import Array
from k3prf.projections._copies import copies

_FEWEST_ROWS = 20  # and three for each lag and control


def as_horizons(horizons: Any) -> tuple[int, ...]:
    if not np.iterable(horizons) or isinstance(horizons, str):
        raise ValueError(
            f"horizons lists the periods after the shock, as range(13) does; got "
            f"{horizons!r}. For one horizon, pass a list such as [4]."
        )
    found = sorted({whole_number(horizon, "Each of horizons") for horizon in horizons})
    if not found:
        raise ValueError("horizons is empty. Give some, such as range(13).")
    return tuple(found)


def has_dates(table: Any) -> bool:
    """Whether a formula's data have dates, as their index or in a column."""
    frame = as_pandas(table, "data")
    if not isinstance(frame, pd.DataFrame):
        return False
    return is_dated(as_dates(frame.index)) or date_column(frame, "data") is not None


def _as_blocks(given: dict[str, Any]) -> list[Block]:
    blocks = []
    for role, values in given.items():
        if values is None and role in ("exog", "controls"):
            continue
        if isinstance(values, str | list | tuple) and all(
            isinstance(v, str) for v in values
        ):
            raise ValueError(
                f"{role} takes the series themselves, such as data[names]. To name them, "
                "use from_formula."
            )
        block = as_block(values, role)
        if role in ("endog", "shock") and block.values.shape[1] != 1:
            raise ValueError(
                f"{role} must be one series; it has {block.values.shape[1]} columns. Fit "
                "one model for each."
            )
        if block.index is not None and pooled.date_level(block.index) is not None:
            raise ValueError(
                "The rows are a pooled panel, whose units share shocks. LocalProjections "
                "takes one unit's series, or one date's cross-section."
            )
        if role == "shock" and block.columns is None:
            block = replace(block, columns=["shock"])
        blocks.append(block)
    return blocks


class ProjectionData:
    """Each row is a date with the shock, its lags and controls, and some predictors."""

    def __init__(
        self, given: dict[str, Any], horizons: Any, lags: Any, cumulative: Any
    ) -> None:
        self.horizons = as_horizons(horizons)
        self.lags = whole_number(lags, "lags")
        self.cumulative = true_or_false(cumulative, "cumulative")
        blocks = _as_blocks(given)
        dated = any(block.index is not None and is_dated(block.index) for block in blocks)
        self.timed = dated or self.horizons != (0,) or self.lags > 0
        blocks, timeline = align(blocks, self.timed)
        self.blocks = {block.role: block for block in blocks}
        self.index = None if timeline is None else timeline.index
        self.notes: list[str] = []

        self.name, self.shock_name = (self.blocks[r].names[0] for r in ("endog", "shock"))
        y, shock = (self.blocks[role].values[:, 0] for role in ("endog", "shock"))
        if max(self.lags, self.horizons[-1]) >= len(y):
            raise ValueError(f"Too few rows: {len(y)}. Use fewer lags or shorter horizons.")
        self._check(y, shock)
        x, usable = self._read_predictors(y, shock)
        linear = self._lags_and_controls(y, shock)

        self.rows = np.flatnonzero(usable & ~np.isnan(shock + linear.sum(axis=0)))
        self.x = x[self.rows]  # (rows, predictors), standardized
        self.linear = linear[:, self.rows]  # (regressors, rows)
        self.shock = shock[self.rows]
        self.outcomes = self._outcomes(y)[:, self.rows]  # (horizons, rows), with gaps
        self._require_informative()
        if lost := len(y) - self.lags - np.count_nonzero(~np.isnan(y[self.rows])):
            self.notes.append(f"Rows left out for missing values: {lost}.")

    @property
    def terms(self) -> list[str]:
        """What a hypothesis calls each horizon."""
        return [f"h{horizon}" for horizon in self.horizons]

    def _check(self, y: Array, shock: Array) -> None:
        for name, series in [(self.name, y), (self.shock_name, shock)]:
            if is_constant(series, axis=0):
                raise ValueError(f"{name} is constant or empty. Give a series that varies.")
        if not self.timed:
            return
        for role, block in self.blocks.items():
            warn_if_sparse(role, ~np.isnan(block.values).all(axis=1), target=False)
        if self.cumulative and is_persistent(y):
            warn(
                f"cumulative=True adds up {self.name}, which looks like a level. Give its "
                "changes, or leave out cumulative."
            )

    def _read_predictors(self, y: Array, shock: Array) -> tuple[Array, Any]:
        """Return the predictors in use, filled and standardized, and the rows with any."""
        self.names: list[Hashable] = []
        if "exog" not in self.blocks:
            return np.empty((len(y), 0)), True
        exog = self.blocks["exog"]
        keep = ~is_constant(exog.values, axis=0)
        reasons = {"are constant or empty": ~keep}
        for what, name, series in [
            ("shock", self.shock_name, shock),
            ("target", self.name, y),
        ]:
            same_name = np.array([other == name for other in exog.names])
            copied = keep & copies(exog.values.T, series, same_name, self.timed)
            reasons[f"copy the {what}"], keep = copied, keep & ~copied
        for reason, which in reasons.items():
            if which.any():
                names = listing(exog.names[k] for k in np.flatnonzero(which))
                self.notes.append(f"Predictors that {reason} were left out: {names}.")
                warn(self.notes[-1])
        if not keep.any():
            raise ValueError("No predictor is left. Give others, or pass exog=None.")

        self.names = [exog.names[k] for k in np.flatnonzero(keep)]
        raw = exog.values[:, keep]
        x, usable = Scaler.learn(raw, "impute", standardize=True).apply(raw)
        if filled := np.isnan(raw[usable]).sum():
            self.notes.append(
                f"{filled} missing predictor values were filled with their column's mean."
            )
        return x, usable

    def _lags_and_controls(self, y: Array, shock: Array) -> Array:
        earlier = np.arange(1, self.lags + 1)
        lags = lagged(np.array([y, shock]), earlier, np.arange(len(y))).reshape(-1, len(y))
        controls = self.blocks.get("controls")
        return lags if controls is None else np.vstack([lags, controls.values.T])

    def _outcomes(self, y: Array) -> Array:
        """Return y at t + h, or its sum from t to t + h."""
        if not self.cumulative:
            return np.array([lead(y, h, None) for h in self.horizons])
        return np.array([y + lead(y, h, "sum") if h else y for h in self.horizons])

    def _require_informative(self) -> None:
        counts = (~np.isnan(self.outcomes)).sum(axis=1)
        horizon = self.horizons[counts.argmin()]
        # A held-out block takes a horizon's worth of rows with it on both sides.
        needed = _FEWEST_ROWS + 3 * len(self.linear) + 2 * horizon
        if counts.min() < needed:
            raise ValueError(
                f"Too few rows: horizon {horizon} leaves {counts.min()} complete ones, and "
                f"needs {needed}. Give more data, or use shorter horizons or fewer lags."
            )
        known = ~np.isnan(self.outcomes[counts.argmin()])
        shock = self.shock[known]
        own = regress(shock[None], self.linear[:, known]).resid
        if is_constant(shock, axis=0) or own.var() < 1e-12 * shock.var():
            raise ValueError(
                f"On the complete rows, {self.shock_name} is constant, or follows from its "
                "lags and the controls. Give a shock that varies, and not as a control too."
            )
        if np.count_nonzero(shock != np.median(shock)) == 1:
            raise ValueError(
                f"{self.shock_name} moves in one row only, so its effect cannot be told "
                "from that row's noise. Give a shock with more events."
            )
