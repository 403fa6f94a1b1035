"""The automatic forecaster's fit, with its controls and new rows."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from k3prf._base.combined import Combined
from k3prf._base.prediction import PredictionResults
from k3prf._base.storage import Content
from k3prf._core.sample import Origins, Predictors
from k3prf._input import new_rows
from k3prf._input.blocks import Block
from k3prf._runtime.checks import listing, warn
from k3prf._runtime.types import Array, Mask
from k3prf.auto._features import RememberedRows
from k3prf.auto._known_ahead import labels_of
from k3prf.auto._new_rows import Joined, join
from k3prf.auto._storage import estimation_content
from k3prf.auto._targets import TargetsInUnits


class FittedAuto(Combined):
    """The results of an `AutoEstimator`."""

    @property
    def _targets(self) -> TargetsInUnits:
        return cast(TargetsInUnits, self._estimation.targets)

    @property
    def _basis(self) -> RememberedRows:
        return cast(RememberedRows, self._estimation.basis)

    def _stored(self) -> Content:
        workspace, steps = self._workspace(), self._steps(None)
        with suppress(ValueError):  # a sample too short for intervals still saves
            self._prepare(workspace, steps, intervals=True)
        self._prepare(workspace, steps)
        for step in steps:
            with suppress(ValueError):
                self._estimation.spread(workspace, step)
        return estimation_content(self._estimation)

    def _warn_of_a_poor_fit(self, horizon: int) -> None:
        """Persistent and seasonal targets are what this model is for."""

    def _require_origin(self) -> None:
        # If gaps may be filled, the target's own value is enough to start from.
        if self._data.settings.missing != "impute":
            super()._require_origin()

    def _ahead(self, steps: int) -> TargetsInUnits:
        data, targets = self._data, self._targets
        if data.known_ahead is None:
            return targets
        needed = np.r_[~np.isnan(targets.latest[0]), np.ones(steps, bool)]
        controls = data.known_ahead.values(labels_of(data, len(needed)), needed)
        return replace(targets, controls=controls)

    def _with_usual_controls(self) -> TargetsInUnits:
        """Return `_ahead` for the model's horizon; an unknown control takes its mean."""
        data, targets = self._data, self._targets
        if data.known_ahead is None:
            return targets
        labels = labels_of(data, data.last + 1 + data.horizon)
        controls = data.known_ahead.values(labels, needed=False)
        usual = np.nanmean(controls, axis=1, keepdims=True)
        return replace(targets, controls=np.where(np.isnan(controls), usual, controls))

    def _new_origins(self, new: Block, exog: Any, endog: Any, controls: Any) -> Origins:
        data, targets = self._data, self._targets
        joined = join(data, new)
        given = new_rows.lags(data, new, exog, endog, targets.offsets)
        if self.target_transform == "log-diff" and (given <= 0).any():
            raise ValueError(
                'The target has values with no logarithm. Use transform="diff".'
            )
        latest = joined.with_lags(given, targets.offsets)
        calendar = joined.calendar(data)
        targets = replace(targets, latest=latest, calendar=calendar)
        if data.known_ahead is not None:
            targets = replace(targets, controls=joined.controls(data, latest))

        usable = np.ones(len(joined.raw), bool)
        memory = self._basis.memory
        rows = Predictors(joined.raw, joined.raw, usable, calendar)
        standardized = memory.standardized(rows)
        self._warn_of_clipping(joined, np.abs(standardized) > memory.limit)
        features = memory.remembered(standardized)
        linear = targets.linear_given(joined.new, given)
        return Origins(features[joined.new], linear, joined.new, targets)

    def _warn_of_clipping(self, joined: Joined, clipped: Mask) -> None:
        """Warn of new values beyond the limit. The model's own are no scenario."""
        data, memory = self._data, self._basis.memory
        own = pd.DataFrame(data.raw, labels_of(data, len(data.raw))).reindex(joined.dates)
        is_new = (own.to_numpy() != joined.raw)[:, memory.scaler.keep]
        columns = (clipped & is_new)[joined.new].any(axis=0)
        if columns.any():
            names = [data.names[k] for k in np.flatnonzero(memory.scaler.keep)[columns]]
            warn(
                f"New values of {listing(names)} lie beyond {memory.limit:g} standard "
                "deviations, and were clipped there: a larger one would change nothing. "
                "The model forecasts from data like its sample, and gives no scenarios."
            )

    def _knowing(self, controls: Any, count: Callable[[], int]) -> Self:
        """Return the same results with later controls; undated ones have `count` rows."""
        if controls is None:
            return self
        if self._data.known_ahead is None:
            raise ValueError("The model has no controls. Leave them out.")
        data = copy(self._data)
        data.known_ahead = data.known_ahead.extended(data, controls, count())
        results = copy(self)
        results._data = data  # noqa: SLF001
        return results

    def _count_rows(self, exog: Any) -> int:
        if exog is None:
            return 0
        rows = new_rows.read(self._data, exog, "exog")
        return len(new_rows.predictors(self._data, rows).values)

    def _for_steps(self, controls: Any, steps: int | None) -> Self:
        return self._knowing(controls, lambda: len(self._steps(steps)))

    def _for_rows(self, controls: Any, exog: Any, ahead: int) -> Self:
        return self._knowing(controls, lambda: self._count_rows(exog) + ahead)

    def predict(  # type: ignore[override]
        self,
        exog: ArrayLike | None = None,
        endog: ArrayLike | None = None,
        *,
        controls: ArrayLike | None = None,
    ) -> pd.Series | Array:
        """Predict the target at the model's horizon from rows of predictors.

        It is not for scenarios. Inputs are clipped at 2.5 standard deviations, and a new
        value beyond that gives a warning.

        Parameters
        ----------
        exog : array_like, optional
            New rows. The columns of a DataFrame are matched by name, and others are
            ignored. By default, the fitted values are returned.
        endog : array_like, optional
            The target at those rows, unless the model's data or a column of `exog` have
            it by date. An array ends at the last row of `exog`.
        controls : array_like, optional
            The controls from the model's last row to the last period predicted, unless
            the model was given them.

        Returns
        -------
        Series or ndarray
            One value for each row, labelled with the date that is predicted.
        """
        results = self._for_rows(controls, exog, self._data.horizon)
        return Combined.predict(results, exog, endog)

    def get_prediction(  # type: ignore[override]
        self,
        exog: ArrayLike,
        endog: ArrayLike | None = None,
        *,
        controls: ArrayLike | None = None,
    ) -> PredictionResults:
        """Return `predict` with prediction intervals.

        Each row gets the distribution that `get_forecast` would give at the model's
        horizon, after `append` had added the rows up to that one.

        Parameters
        ----------
        exog, endog, controls : array_like
            As in `predict`.

        Returns
        -------
        PredictionResults
        """
        results = self._for_rows(controls, exog, self._data.horizon)
        return Combined.get_prediction(results, exog, endog)

    def append(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        refit: bool = False,
        *,
        controls: ArrayLike | None = None,
        **others: Any,
    ) -> Self:
        """Return new results with later rows added, so that forecasts start from them.

        Parameters
        ----------
        endog, exog : array_like
            The rows that directly follow the model's; ones that overlap or skip are
            refused. `endog` may also fill in last values of the target that were not yet
            published.
        refit : bool, default False
            Choose and estimate everything again on all rows. Otherwise the estimates and
            the held-out errors are kept. Only the seasonal patterns and the width of the
            intervals adapt to the new rows.
        controls : array_like, optional
            The controls at the new rows, unless the model was given them.
        **others
            This model has no use for further arguments, and refuses them.

        Returns
        -------
        AutoK3PRFResults
            These results do not change.
        """
        results = self._for_rows(controls, exog, ahead=0)
        return Combined.append(results, endog, exog, refit, **others)

    @property
    def target_transform(self) -> str | None:
        """How the target is modelled: None, ``"diff"`` or ``"log-diff"``."""
        return self._targets.choices.transform.name(0)

    @property
    def seasonal_period(self) -> int | None:
        """The length of the target's seasonal cycle, or None if none is modelled."""
        calendar = self._targets.calendar
        return calendar.period if calendar and self._targets.choices.gains[0] else None
