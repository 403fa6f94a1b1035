"""The walk from an earlier forecast to a later one.

1. The earlier fit takes the revised values, those of any controls first: revisions.
2. It moves to the later origin, with each new value as it was expected.
3. It takes the new values as they came: news.
4. The later fit takes over: re-estimation.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from k3prf._base.naming import CONTROLS, MODEL, OWN_PAST, SHORTER_HORIZON
from k3prf._core.estimation import Estimation
from k3prf._core.extension import Extender
from k3prf._core.sample import Origins, Predictors
from k3prf._input.calendars import calendar_of
from k3prf._input.model_data import ModelData
from k3prf._runtime.types import Array
from k3prf.auto._features import RememberedRows
from k3prf.auto._run import Outlook
from k3prf.auto._standpoint import Standpoint


def _table(data: ModelData) -> pd.DataFrame:
    """Return the predictors up to the origin, and then the target."""
    rows = np.arange(data.last + 1)
    table = pd.DataFrame(data.raw[rows], data.dates(rows), data.names)
    table[OWN_PAST] = data.y[rows]
    return table


@dataclass(frozen=True)
class Walk:
    """The earlier fit, on the data of several moments."""

    start: Standpoint
    old: ModelData
    new: ModelData
    period: Any
    units: str | None
    freq: str | None

    def value(self, view: Standpoint) -> float:
        outlook = Outlook.of(view.run().recent(), self.units, self.freq)
        return float(outlook.values(view.forecasts())[outlook.periods.get_loc(self.period)])

    def _split(self, before: Standpoint, after: Standpoint) -> pd.Series:
        """Return the change by predictor, and what is left for the target's own values."""
        outlook = Outlook.of(after.run().recent(), self.units, self.freq)
        parts = outlook.parts(after.forecasts(), after.by_predictor(before.origin.x[0]))
        column = parts[:, outlook.periods.get_loc(self.period)]
        kept = self._basis.memory.scaler.keep
        by_name = pd.Series(0.0, [*self.old.names, OWN_PAST])
        by_name.iloc[np.flatnonzero(kept)] = column
        by_name.iloc[-1] = self.value(after) - self.value(before) - column.sum()
        return by_name

    @property
    def _basis(self) -> RememberedRows:
        return cast(RememberedRows, self.start.estimation.basis)

    def _calendar(self, count: int) -> Any:
        return calendar_of(self.start.dates[:count], count, self.old.settings.seasonal)

    def _standardized(self, table: pd.DataFrame) -> Array:
        raw = table.to_numpy()[:, :-1]
        rows = Predictors(raw, raw, np.ones(len(raw), bool), self._calendar(len(raw)))
        return self._basis.memory.with_gaps(rows)

    def _view(self, like: Estimation, y: Array, standardized: Array) -> Standpoint:
        """Return the earlier fit at the end of other data."""
        start = self.start
        later = replace(start.targets, latest=y[None], calendar=self._calendar(len(y)))
        estimation = like.continued(later)
        row, targets = np.array([len(y) - 1]), estimation.targets
        features = self._basis.memory.remembered(np.nan_to_num(standardized))
        origin = Origins(features[row], targets.linear(row), row, targets)
        view = Standpoint(estimation, start.workspace, origin, start.dates)
        estimation.prepare(start.workspace, view.steps)
        return view

    def _as_expected(self, revised: Standpoint, before: Array, y: Array, now: Array) -> Any:
        """Return the target and the predictors, had each new value been as expected.

        The target follows the fit's own forecasts, and each predictor its own AR(3). One
        that was late at the earlier origin counted as its mean there, and still does.
        """
        path = revised.run().paths(revised.forecasts())[: len(y)]
        unknown = np.full((len(now) - len(before), now.shape[1]), np.nan)
        extender = Extender.learn(before)
        extended = extender.complete(np.vstack([before, unknown]))[len(before) :]
        new_rows = extender.mean + extender.scale * extended
        new_rows[np.isnan(now[len(before) :])] = np.nan
        return np.where(np.isnan(y), np.nan, path), np.vstack([before, new_rows])

    def table(self, initial: float, final: float) -> pd.DataFrame:
        """Return the parts of the change between the two fits' own values."""
        first = _table(self.old)
        dates = self.start.dates[: len(first) + self.new_rows]
        # A withdrawn value stays, so that its loss counts as re-estimation.
        last = _table(self.new).reindex(dates, columns=first.columns).fillna(first)
        revised = last.iloc[: len(first)].where(first.notna())
        if self.start.run().log and (last[OWN_PAST] <= 0).any():
            raise ValueError(
                "The earlier fit is in logs, and the target now has values with no "
                'logarithm. Fit the earlier model with transform="diff".'
            )

        before, now = self._standardized(revised), self._standardized(last)
        y = last[OWN_PAST].to_numpy()
        with_revisions = self._view(
            self.start.estimation, revised[OWN_PAST].to_numpy(), before
        )
        expected = self._view(
            with_revisions.estimation, *self._as_expected(with_revisions, before, y, now)
        )
        updated = self._view(expected.estimation, y, now)

        of_the_data = {
            "news": self._split(expected, updated),
            "revisions": self._split(self.start, with_revisions),
        }
        parts = [pd.DataFrame(of_the_data)]
        if self.old.known_ahead is not None:
            of_controls = self.value(self.start) - initial
            parts.append(pd.DataFrame({"revisions": {CONTROLS: of_controls}}))
        of_the_fit = {
            SHORTER_HORIZON: self.value(expected) - self.value(with_revisions),
            MODEL: final - self.value(updated),
        }
        parts.append(pd.DataFrame({"re-estimation": of_the_fit}))
        return pd.concat(parts).fillna(0.0).rename_axis(columns=str(self.period))

    @property
    def new_rows(self) -> int:
        origin = self.new.dates(np.array([self.new.last]))
        return int(self.start.dates.get_indexer(origin)[0]) - self.old.last
