"""A combination forecast built on the filter."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from k3prf._base.combined import Combined
from k3prf._base.model import Model
from k3prf._base.saved_data import data_content, model_arguments
from k3prf._base.storage import RESTORERS, Content
from k3prf._core import combination
from k3prf._core.combination import CombinedFit
from k3prf._core.gram import Gram
from k3prf._core.inference import apart
from k3prf._core.pairs import Pairs
from k3prf._input.model_data import ModelData
from k3prf._output import display
from k3prf._output.tables import facts
from k3prf._runtime.checks import whole_number

__all__ = ["Ensemble", "EnsembleResults"]


class Ensemble(Model):
    """A fixed-weight average of three forecasts, with nothing to tune.

    ``ar`` (weight 0.4) is an iterated AR(4). ``filter`` (0.3) is the mean of ten
    Gaussian filters: five bandwidths from 1/4 to 4 times the median distance, with one
    and with two factors. ``ar+filter`` (0.3) is a direct AR(4) plus the same ten
    filters of its residual. The filters see predictors clipped at 2.5 standard
    deviations, and targets clipped at 3 robust ones.

    Parameters
    ----------
    endog, exog, horizon, aggregate, missing
        As in `K3PRF`. The horizon is at least 1, the series should be stationary, and
        a forecast needs the target's last four values.

    Examples
    --------
    >>> from k3prf import Ensemble, datasets
    >>> panel = datasets.load_fred_md().transformed()
    >>> res = Ensemble(panel["INDPRO"], panel, horizon=3, missing="impute").fit()
    >>> res.member_forecasts().columns.tolist()
    ['ar', 'filter', 'ar+filter']
    """

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        *,
        horizon: int = 1,
        aggregate: str | None = None,
        missing: str = "raise",
    ) -> None:
        self._data = ModelData(
            endog,
            exog,
            None,
            horizon=whole_number(horizon, "horizon", 1),
            lags=combination.LAGS,
            aggregate=aggregate,
            standardize=True,
            missing=missing,
        )
        self._pairs = self._data.pairs(horizon)

    def fit(self) -> EnsembleResults:
        """Estimate the members.

        Returns
        -------
        EnsembleResults
        """
        return EnsembleResults(self, self._data, self._pairs)


class EnsembleResults(Combined):
    """The results of `Ensemble.fit`, with the forecast methods of `K3PRFResults`.

    Attributes
    ----------
    model : Ensemble
        The model that was fitted.
    """

    def __init__(self, model: Ensemble, data: ModelData, pairs: Pairs) -> None:
        known = combination.clip_predictors(data.known)
        super().__init__(model, data, pairs, combination.bandwidths(known))
        self._one_step = self._data.pairs(1)
        self._fits[model.horizon] = self._estimate(self._gram(), self._pairs)
        self._check(model.horizon)

    def _content(self) -> Content:
        # The fit is not stored, so the design of the ensemble is part of the format.
        return {"kind": "ensemble", **data_content(self._data)}

    def _gram(self) -> Gram:
        return Gram(combination.clip_predictors(self._data.x), self._kernels, reused=True)

    def _estimate(self, gram: Gram, pairs: Pairs, held: Pairs | None = None) -> CombinedFit:
        one_step = self._one_step if held is None else apart(self._one_step, held)
        return combination.fit_combination(gram, pairs, one_step, self._data.aggregate)

    def _typical_error(self, pairs: Pairs) -> float:
        fitted = self._fits[pairs.horizon].predict(self._gram(), pairs.rows, pairs.lags)
        # On persistent FRED-MD series, held-out errors are 1.4 to 2 times as large.
        return 1.4 * float(np.abs(pairs.y - fitted).mean())

    def summary(self) -> display.Summary:
        """Describe the fit, with each member's weight and forecast.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        right, note = self._fit_facts()
        members, problem = self._member_table()
        notes = [note, problem]
        notes.append(
            "ar is an iterated AR(4); filter is a mean of Gaussian filters; ar+filter is "
            "a direct AR(4) plus filters of its residual. The weights are fixed."
        )
        top = facts("Ensemble", self._data.facts(self._pairs), right)
        return display.summarize([top, members], notes + self._data.notes(self._pairs))


RESTORERS["ensemble"] = lambda content: Ensemble(**model_arguments(content)).fit()
