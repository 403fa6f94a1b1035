"""The automatic forecaster's results."""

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
from k3prf._base.diagnostics import no_change
from k3prf._base.effects import EFFECTS, Explained
from k3prf._base.prediction import PredictionResults
from k3prf._base.storage import Content
from k3prf._core.sample import Origins, Predictors
from k3prf._input import new_rows
from k3prf._input.blocks import Block
from k3prf._output import display
from k3prf._output.tables import facts, from_frame
from k3prf._runtime.types import Array
from k3prf.auto import _effects, _notes
from k3prf.auto._features import RememberedRows
from k3prf.auto._known_ahead import labels_of
from k3prf.auto._new_rows import join
from k3prf.auto._storage import estimation_content
from k3prf.auto._targets import TargetsInUnits


class AutoK3PRFResults(Combined, Explained):
    """The results of `AutoK3PRF.fit`, with the forecast methods of `K3PRFResults`.

    A forecast remembers earlier rows. So in `predict`, new rows with dates must lie among
    the model's own or follow them without a break; rows without dates are taken to follow
    the sample.

    Attributes
    ----------
    model : AutoK3PRF
        The model that was fitted.
    """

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
        features = self._basis.features(
            Predictors(joined.raw, joined.raw, usable, calendar)
        )
        linear = targets.linear_given(joined.new, given)
        return Origins(features[joined.new], linear, joined.new, targets)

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

    def forecast(
        self, steps: int | None = None, *, controls: ArrayLike | None = None
    ) -> pd.Series | Array:
        """Forecast the periods after the last row, all from that row.

        With `aggregate`, step s covers periods 1 to s together. The forecast is a mean,
        but a median if `target_transform` is ``"log-diff"``.

        Parameters
        ----------
        steps : int, optional
            How many periods; by default the model's horizon.
        controls : array_like, optional
            The controls in those periods, unless the model was given them.

        Returns
        -------
        Series or ndarray
            The forecasts, labelled with their dates.
        """
        return Combined.forecast(self._for_steps(controls, steps), steps)

    def get_forecast(
        self, steps: int | None = None, *, controls: ArrayLike | None = None
    ) -> PredictionResults:
        """Return `forecast` with its distribution.

        It comes from the errors on ten held-out blocks, scaled by how turbulent the
        target and the panel are now. Each of those errors was made with the season that
        was known at its origin.

        Parameters
        ----------
        steps, controls : optional
            As in `forecast`.

        Returns
        -------
        PredictionResults
        """
        return Combined.get_forecast(self._for_steps(controls, steps), steps)

    def predict(  # type: ignore[override]
        self,
        exog: ArrayLike | None = None,
        endog: ArrayLike | None = None,
        *,
        controls: ArrayLike | None = None,
    ) -> pd.Series | Array:
        """Predict the target at the model's horizon from rows of predictors.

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
            One value for each row, labelled with the date that it is about.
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
        """Return `predict` with its distribution, as `append` would give it.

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
        """Return new results that end at later rows, as in statsmodels.

        Parameters
        ----------
        endog, exog : array_like
            The rows that directly follow the model's; ones that overlap or skip are
            refused. `endog` may also bring values that were late.
        refit : bool, default False
            Choose and estimate everything again on all rows. Otherwise each step keeps
            its fit and its errors, and only the seasons and the spread follow the rows.
        controls : array_like, optional
            The controls at the new rows, unless the model was given them.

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
        """The period of the target's season, or None if it was given none."""
        calendar = self._targets.calendar
        return calendar.period if calendar and self._targets.choices.gains[0] else None

    def marginal_effects(self, standardized: bool = False) -> pd.DataFrame:
        """Return the derivative of the forecast by each predictor's current value.

        Earlier rows, seasons and the target's lags are held fixed, and an outlier that is
        clipped has none. The effects describe the forecast, not cause and effect.

        Parameters
        ----------
        standardized : bool, default False
            Give effects for one standard deviation of a predictor, or of its changes if
            it was differenced.

        Returns
        -------
        DataFrame
            For each predictor, ``average`` over the training rows, and ``latest`` at
            the origin, in the target's units.
        """
        workspace, predictors = self._workspace(), self._data.predictors()
        rows = np.r_[self._pairs.rows, self._data.last]
        origins = workspace.later_origins(predictors, self._with_usual_controls(), rows)
        effects = _effects.by_predictors(
            self._fit, workspace, origins, predictors, standardized
        )
        average, latest = effects[:-1].mean(axis=0), effects[-1]
        return pd.DataFrame(np.c_[average, latest], self._data.names, EFFECTS)

    def summary(self) -> display.Summary:
        """Describe what was chosen, the held-out accuracy, and each member's forecast.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        data = self._data
        right = {
            "Transform": self.target_transform or "none",
            "Season": self.seasonal_period or "none",
            "Periods late": self._targets.delay,
        }
        landmarks = self._basis.landmarks(data.fitted.last + 1)
        if landmarks is not None:
            right["Landmarks"] = f"{len(landmarks)} (Nystrom)"
        members, no_forecast = self._member_table()
        first_row = self._targets.warm_up + self._targets.delay
        notes = _notes.of_choices(data, self._estimation)
        notes += [*data.notes(self._pairs, first_row), no_forecast]
        if self._held_out_is_at_hand():
            try:
                right |= self._accuracy_facts()
            except ValueError as error:
                notes.append(str(error))

        tables = [facts("AutoK3PRF", data.facts(self._pairs), right), members]
        if data.known_ahead is not None:
            in_logs = self.target_transform == "log-diff"
            unit = "the log of the target" if in_logs else "the target"
            effects = {f"effect on {unit}": self._targets.choices.effects[0]}
            names = data.known_ahead.table.columns
            tables.append(from_frame(pd.DataFrame(effects, names), "Controls"))
        return display.summarize(tables, [*notes, _notes.of_members(self._estimation)])

    def _beside_a_naive_forecast(self) -> tuple[Array, Array]:
        """Return the held-out errors, and those of no change or else of the mean."""
        ours, of_the_mean = self._held_out()
        if not self.target_transform:
            return ours, of_the_mean
        # Any forecast of a level is far better than its mean.
        pairs = self._pairs
        latest = self._targets.series[0, pairs.rows - self._targets.delay]
        unchanged = no_change(latest, pairs.horizon, self._targets.aggregate)
        return ours, pairs.y[0] - unchanged

    @property
    def rsquared_cv(self) -> float:
        """The R² on ten held-out blocks; against no change if the target is differenced."""
        ours, naive = self._beside_a_naive_forecast()
        return float(1 - (ours @ ours) / (naive @ naive))

    def _accuracy_facts(self) -> dict[str, str]:
        ours, naive = self._beside_a_naive_forecast()
        rival = "no change" if self.target_transform else "the mean"
        return {
            "RMSE (cross-val.)": f"{np.sqrt(np.mean(ours**2)):.4g}",
            f"  that of {rival}": f"{np.sqrt(np.mean(naive**2)):.4g}",
        }
