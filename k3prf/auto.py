"""The best forecast that the package can make, in the user's own units."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from k3prf._base.combined import Combined
from k3prf._base.effects import Explained
from k3prf._base.model import Model
from k3prf._base.prediction import PredictionResults
from k3prf._base.saved_data import data_content, model_arguments
from k3prf._base.storage import RESTORERS, Content
from k3prf._base.uncertainty import EFFECTS
from k3prf._core.auto import AutoFit, Views, fit_auto
from k3prf._core.memory import Memory
from k3prf._core.pairs import Pairs
from k3prf._core.persistence import Transform
from k3prf._core.scaling import Scaler
from k3prf._core.spread import Spread, fit_spread
from k3prf._input import new_rows
from k3prf._input.auto_data import AutoData
from k3prf._output import display
from k3prf._output.tables import facts
from k3prf._runtime.types import Array

__all__ = ["AutoK3PRF", "AutoK3PRFResults"]

# Raise this with any change to the forecasts, so that old fits are not extended by it.
_DESIGN = 1
_OTHER_DESIGN = "These results were saved with another design, and cannot be extended. "


class AutoK3PRF(Model):
    """The most accurate forecaster built on the filter, for series as they come.

    It decides from the data whether to model the target's level, its changes or those of
    its log, bridges a late target, and answers in the units passed. The forecast averages
    an autoregression with filters that remember earlier rows and favour relevant
    predictors. The design may improve between releases; a saved fit never changes.

    Parameters
    ----------
    endog : array_like
        The target: a rate, an index, a growth rate. Its last values may be missing.
    exog : array_like
        The predictors. They are best stationary; the smoothest are differenced.
    horizon, aggregate
        As in `K3PRF`, with a horizon of at least 1.
    transform : {"auto", None, "diff", "log-diff"}
        How the target is modelled. Forecasts come back in its own units in every case.
    missing : {"impute", "raise", "drop", "drop_columns"}
        As in `K3PRF`.

    Examples
    --------
    >>> from k3prf import AutoK3PRF, datasets
    >>> fred = datasets.load_fred_md()
    >>> res = AutoK3PRF(fred.levels["CPIAUCSL"], fred.transformed(), horizon=3).fit()
    >>> res.target_transform
    'log-diff'
    """

    _data: AutoData

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        *,
        horizon: int = 1,
        aggregate: str | None = None,
        transform: str | None = "auto",
        missing: str = "impute",
    ) -> None:
        self._data = AutoData(endog, exog, horizon, aggregate, transform, missing)
        self._pairs = self._data.pairs(horizon)

    def fit(self) -> AutoK3PRFResults:
        """Estimate the members.

        Returns
        -------
        AutoK3PRFResults
        """
        data = self._data
        views = Views.learn(data.memory.features(data.raw), data.usable[: data.last + 1])
        fits = {self.horizon: fit_auto(views, data.targets, self._pairs)}
        return AutoK3PRFResults(self, data, views.sigmas, fits)

    def _restore(self, content: Content) -> AutoK3PRFResults:
        data, memory = self._data, content["memory"]
        transform, offsets = Transform(*content["transform"]), content["offsets"]
        data.targets = replace(data.targets, transform=transform, offsets=offsets)
        parts = {
            "transform": Transform(*memory["transform"]),
            "scaler": Scaler(**memory["scaler"]),
        }
        data.memory = Memory(**memory | parts)
        fits = {
            h: AutoFit(**fit, transform=transform) for h, fit in content["fits"].items()
        }
        spreads = {h: Spread(**spread) for h, spread in content["spreads"].items()}
        saved = content["errors"], spreads, content["design"]
        return AutoK3PRFResults(self, data, content["sigmas"], fits, saved)


class AutoK3PRFResults(Combined, Explained):
    """The results of `AutoK3PRF.fit`, with the forecast methods of `K3PRFResults`.

    A forecast remembers earlier rows. So in `predict`, new rows with dates must lie among
    the model's own or follow them without a break; rows without dates are taken to follow
    the sample, unless they start at one of its rows.

    Attributes
    ----------
    model : AutoK3PRF
        The model that was fitted.
    """

    _data: AutoData

    def __init__(
        self,
        model: AutoK3PRF,
        data: AutoData,
        sigmas: Array,
        fits: dict[int, Any],
        saved: tuple[dict[int, Array], dict[int, Spread], int] | None = None,
    ) -> None:
        super().__init__(model, data, data.pairs(model.horizon), ())
        self._sigmas, self._fits = sigmas, fits
        self._errors, self._spreads, self._design = saved or ({}, {}, _DESIGN)

    def _content(self) -> Content:
        data, steps, views = self._data, self._steps(None), self._gram()
        self._step_fits(steps, views)
        for step in steps:
            with suppress(ValueError):  # a sample too short for intervals still saves
                self._spread(step, views)
        fits = {
            h: {k: v for k, v in vars(f).items() if k != "transform"}
            for h, f in self._fits.items()
        }
        return {
            **data_content(data, transform=data.asked),
            **{"kind": "auto", "design": self._design, "sigmas": self._sigmas},
            **{"transform": data.targets.transform, "offsets": data.targets.offsets},
            **{"fits": fits, "errors": self._errors},
            "memory": vars(data.memory) | {"scaler": vars(data.memory.scaler)},
            "spreads": {h: vars(spread) for h, spread in self._spreads.items()},
        }

    def _gram(self) -> Views:
        return Views(self._data.memory.features(self._data.raw), self._sigmas)

    def _estimate(self, gram: Views, pairs: Pairs, held: Pairs | None = None) -> AutoFit:
        if self._design != _DESIGN:
            raise ValueError(_OTHER_DESIGN + "Ask for fewer steps, or fit a new model.")
        return fit_auto(gram, self._data.training, pairs, held)

    def _moved(self, data: AutoData) -> dict[str, Any]:
        if np.array_equal(data.targets.offsets, self._data.targets.offsets):
            return {}
        # Other lags are missing now, so the original sample is fitted with those gaps.
        if self._design != _DESIGN:
            raise ValueError(_OTHER_DESIGN + "Use refit=True.")
        pairs = data.pairs(data.horizon)
        fits = {data.horizon: fit_auto(self._gram(), data.training, pairs)}
        return {"_pairs": pairs, "_fits": fits, "_errors": {}, "_spreads": {}}

    def _check(self, horizon: int) -> None:
        """Persistent targets are what this model is for."""

    def _predict(
        self, exog: Any, endog: Any, controls: Any
    ) -> tuple[pd.Series | Array, Any]:
        data = self._data
        exog = new_rows.read(data, exog, "exog")
        new = new_rows.predictors(data, exog, raw=True)
        new_rows.controls(data, new, exog, controls)  # refuses any
        features, rows = data.features_of(new)
        lags = data.targets.bridge(
            new_rows.lags(data, new, exog, endog, data.targets.offsets)
        )
        if data.transform == "log-diff" and (lags <= 0).any():
            raise ValueError(
                'The target has values with no logarithm. Use transform="diff".'
            )
        values = self._fits[data.horizon].predict(self._gram(), features, lags)[0]
        return data.series(values, data.later(new.index)), (features, rows)

    def _spread(self, step: int, views: Views) -> Spread:
        if step not in self._spreads:
            data, errors = self._data, self._held_out(step, views)[:1]
            self._spreads[step] = fit_spread(views, data.training, data.pairs(step), errors)
        if self._data.fitted_on is None:
            return self._spreads[step]
        return self._spreads[step].continued(self._data.targets)

    def _prediction(
        self, values: Any, steps: Sequence[int], gram: Views, state: Any = None
    ) -> PredictionResults:
        rows = self._data.origin()[0] if len(values) == len(steps) else self._pairs.rows
        spreads = [self._spread(step, gram) for step in steps]
        scales = [s.scale(*state or (gram.features[rows], rows))[0] for s in spreads]
        errors, log = [s.errors[0] for s in spreads], self._data.transform == "log-diff"
        return PredictionResults(values, errors, np.concatenate(scales), log)

    @property
    def target_transform(self) -> str | None:
        """How the target is modelled: None, ``"diff"`` or ``"log-diff"``."""
        return self._data.transform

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
        data, memory = self._data, self._data.memory
        rows, fit = (
            np.r_[self._pairs.rows, data.last],
            cast(AutoFit, self._fits[data.horizon]),
        )
        slopes = fit.gradients(self._gram(), rows, data.targets.lags(rows))
        effects = np.zeros((len(rows), len(data.names)))
        effects[:, memory.scaler.keep] = (slopes * memory.slopes(data.raw)[rows]).sum(
            axis=1
        )
        if not standardized:
            effects[:, memory.scaler.keep] /= np.asarray(memory.scaler.scale)
            effects /= np.where(memory.transform.log, data.x[rows], 1)
        return pd.DataFrame(
            np.c_[effects[:-1].mean(axis=0), effects[-1]], data.names, EFFECTS
        )

    def summary(self) -> display.Summary:
        """Describe what was chosen, the held-out accuracy, and each member's forecast.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        data, pairs = self._data, self._pairs
        right = {"Transform": data.transform or "none", "Periods late": data.targets.delay}
        members, problem = self._member_table()
        notes = [*data.notes(pairs), problem]
        if self._is_quick() or data.horizon in self._errors:
            try:
                ours, naive = self._held_out(data.horizon)
            except ValueError as error:
                notes.append(str(error))
            else:
                # An R² of levels would be near 1 for any forecast.
                if data.transform:
                    naive = pairs.y[0] - pairs.lags[0, 0] * (
                        data.horizon if data.aggregate == "sum" else 1
                    )
                right["RMSE (cross-val.)"] = f"{np.sqrt(np.mean(ours**2)):.4g}"
                rival = "no change" if data.transform else "the mean"
                right[f"  that of {rival}"] = f"{np.sqrt(np.mean(naive**2)):.4g}"
        notes.append(
            "ar is an iterated AR(4); filter is a mean of Gaussian and linear filters; "
            "ar+filter is a direct AR(4) plus filters of its residual."
        )
        return display.summarize(
            [facts("AutoK3PRF", data.facts(pairs), right), members], notes
        )


def _restore(content: Content) -> AutoK3PRFResults:
    return AutoK3PRF(**model_arguments(content))._restore(content)  # noqa: SLF001


RESTORERS["auto"] = _restore
