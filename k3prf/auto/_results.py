"""The automatic forecaster's results."""

from __future__ import annotations

import numpy as np
import pandas as pd

from k3prf._base.diagnostics import no_change
from k3prf._base.effects import EFFECTS, Explained
from k3prf._output import display
from k3prf._output.tables import facts, from_frame
from k3prf._runtime.types import Array
from k3prf.auto import _effects, _notes
from k3prf.auto._drivers import Drivers


class AutoK3PRFResults(Drivers, Explained):
    """The results of `AutoK3PRF.fit`.

    Forecasts, fitted values and residuals are in the target's own units, even if it is
    modelled in changes. A forecast depends on earlier rows of the predictors too. So in
    `predict`, new rows with dates must lie among the model's own or follow them without a
    break; rows without dates are taken to follow the sample.

    Attributes
    ----------
    model : AutoK3PRF
        The model that was fitted.
    """

    def marginal_effects(self, standardized: bool = False) -> pd.DataFrame:
        """Return the derivative of the forecast with respect to each predictor.

        Only the predictor's current value moves: earlier rows, seasons and the target's
        lags are held fixed. A value beyond 2.5 standard deviations is clipped, and so has
        no effect at the margin. The effects describe the forecast, not cause and effect.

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
        """The cross-validated R², against a naive forecast.

        Each of ten blocks of consecutive dates is predicted by a fit that leaves it out.
        The naive forecast is no change if `target_transform` is set, and otherwise the
        mean. So for a differenced target it cannot be compared with `rsquared`. The fits
        also learn from later dates: `backtest` gives a real-time score.
        """
        ours, naive = self._beside_a_naive_forecast()
        return float(1 - (ours @ ours) / (naive @ naive))

    def _accuracy_facts(self) -> dict[str, str]:
        ours, naive = self._beside_a_naive_forecast()
        rival = "no change" if self.target_transform else "the mean"
        return {
            "RMSE (cross-val.)": f"{np.sqrt(np.mean(ours**2)):.4g}",
            f"  that of {rival}": f"{np.sqrt(np.mean(naive**2)):.4g}",
        }
