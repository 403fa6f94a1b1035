"""The automatic forecaster's results."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, cast

import numpy as np
import pandas as pd

from k3prf._base.combined import Combined
from k3prf._base.diagnostics import no_change
from k3prf._base.effects import EFFECTS, Explained
from k3prf._base.storage import Content
from k3prf._core.sample import Origins
from k3prf._input import new_rows
from k3prf._input.blocks import Block
from k3prf._output import display
from k3prf._output.tables import facts
from k3prf._runtime.checks import listing
from k3prf._runtime.types import Array
from k3prf.auto import _effects
from k3prf.auto._estimator import AutoEstimator
from k3prf.auto._features import Memory, RememberedRows
from k3prf.auto._new_rows import join
from k3prf.auto._storage import estimation_content
from k3prf.auto._targets import AutoTargets

_MODELLED = {None: "as it is", "diff": "in changes", "log-diff": "in changes of its log"}
_MEMBERS = (
    "ar is an iterated AR(4); filter is a mean of Gaussian and linear filters; "
    "ar+filter is a direct AR(4) plus filters of its residual."
)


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
    def _targets(self) -> AutoTargets:
        return cast(AutoTargets, self._estimation.targets)

    @property
    def _memory(self) -> Memory:
        return cast(RememberedRows, self._estimation.basis).memory

    def _stored(self) -> Content:
        workspace, steps = self._workspace(), self._steps(None)
        self._prepare(workspace, steps)
        for step in steps:
            with suppress(ValueError):  # a sample too short for intervals still saves
                self._estimation.spread(workspace, step)
        return estimation_content(self._estimation)

    def _warn_if_naive_is_better(self, horizon: int) -> None:
        """Persistent targets are what this model is for."""

    def _require_origin(self) -> None:
        # If gaps may be filled, the target's own value is enough to start from.
        if self._data.settings.missing != "impute":
            super()._require_origin()

    def _new_origins(self, new: Block, exog: Any, endog: Any, controls: Any) -> Origins:
        data, targets = self._data, self._targets
        new_rows.controls(data, new, exog, controls)  # refuses any
        joined = join(data, new)
        lags = new_rows.lags(data, new, exog, endog, targets.offsets)
        if self.target_transform == "log-diff" and (lags <= 0).any():
            raise ValueError(
                'The target has values with no logarithm. Use transform="diff".'
            )
        return Origins(
            self._memory.features(joined.raw)[joined.new],
            targets.bridge(lags),
            joined.new,
            history=joined.with_lags(lags, targets.offsets),
        )

    @property
    def target_transform(self) -> str | None:
        """How the target is modelled: None, ``"diff"`` or ``"log-diff"``."""
        return self._targets.transform.name(0)

    def marginal_effects(self, standardized: bool = False) -> pd.DataFrame:
        """Return the derivative of the forecast by each predictor's current value.

        Earlier rows and the target's lags are held fixed, and an outlier that is clipped
        has none. The effects describe the forecast, not cause and effect.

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
        origins = workspace.later_origins(predictors, rows, self._targets.linear(rows))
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
        members, no_forecast = self._member_table()
        notes = [*self._choice_notes(), *self._data.notes(self._pairs), no_forecast]
        right = {
            "Transform": self.target_transform or "none",
            "Periods late": self._targets.delay,
        }
        if self._held_out_is_at_hand():
            try:
                right |= self._accuracy_facts()
            except ValueError as error:
                notes.append(str(error))
        top = facts("AutoK3PRF", self._data.facts(self._pairs), right)
        return display.summarize([top, members], [*notes, _MEMBERS])

    def _beside_a_naive_forecast(self) -> tuple[Array, Array]:
        """Return the held-out errors, and those of no change or else of the mean."""
        ours, of_the_mean = self._held_out()
        if not self.target_transform:
            return ours, of_the_mean
        # Any forecast of a level is far better than its mean.
        pairs = self._pairs
        unchanged = no_change(pairs.lags[0, 0], pairs.horizon, self._targets.aggregate)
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

    def _choice_notes(self) -> list[str]:
        """Say how the target and the predictors are modelled."""
        data, name = self._data, self.model.endog_names
        how = _MODELLED[self.target_transform]
        if cast(AutoEstimator, self._estimation.estimator).transform == "auto":
            how += ", chosen from the data"
        notes = [f"{name} is modelled {how}; forecasts are in its units."]

        offsets = self._targets.offsets
        absent = [k for k in reversed(range(offsets[-1])) if k not in offsets]
        if absent:
            notes.append(
                f"{name} lacks {listing(data.label(data.last - k) for k in absent)}. "
                "That is bridged: training rows are given the same gap, so the intervals "
                "allow for it."
            )
        differenced = [data.names[k] for k in np.flatnonzero(self._memory.transform.diff)]
        if differenced:
            notes.append(f"Predictors that were differenced: {listing(differenced)}.")
        return notes
