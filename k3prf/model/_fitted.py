"""The filter's fit, what a file stores of it, and its proxies and controls in new rows."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from k3prf._base.effects import Explained
from k3prf._base.prediction import PredictionResults
from k3prf._base.saved_kernels import grid_content
from k3prf._base.storage import Content
from k3prf._core.autoregression import remove_lags
from k3prf._core.direct import DirectFit
from k3prf._core.filter import FEW_FACTORS
from k3prf._core.gram import Gram
from k3prf._core.pairs import Pairs
from k3prf._runtime.types import Array
from k3prf.kernels import Kernel
from k3prf.model._estimator import Chosen, FilterEstimator, KernelGrid


class FittedFilter(Explained):
    """The results of a `FilterEstimator`."""

    @property
    def _estimator(self) -> FilterEstimator:
        return cast(FilterEstimator, self._estimation.estimator)

    def _chosen_at(self, horizon: int) -> Chosen:
        estimation = self._estimation
        return self._estimator.chosen(estimation.fits[horizon], estimation.basis)

    @property
    def _chosen(self) -> Chosen:
        return self._chosen_at(self._data.horizon)

    @property
    def _fit(self) -> DirectFit:
        return self._chosen.direct

    @property
    def _grid(self) -> KernelGrid:
        return self._chosen.grid

    def _chosen_gram(self) -> Gram:
        return self._chosen.gram(self._data.fitted.x)

    def _stored(self) -> Content:
        chosen = self._chosen
        stored: Content = {
            "cv": self._estimator.cv,
            "points": chosen.grid.landmarks,
            "fit": asdict(chosen.direct),
        }
        if chosen.relevance is not None:
            stored |= {"relevance": chosen.relevance, "rounds": chosen.rounds}
        return stored | grid_content(chosen.grid.kernels, self._data.fitted.x)

    def _effort(self) -> float:
        return self._estimator.effort * max(1, len(self._estimator.counts) / FEW_FACTORS)

    def _refit(self, model: Any) -> Self:
        return model.fit(self._estimator.cv)

    def _residuals_at(self, horizon: int) -> Array:
        return self._chosen_at(horizon).direct.resid[0]

    def _typical_error(self, pairs: Pairs) -> float:
        in_sample = super()._typical_error(pairs)
        scores = self._chosen_at(pairs.horizon).direct.scores
        if scores is None:
            return in_sample
        # A narrow kernel fits any sample; the tuning has seen through that already.
        unexplained = np.clip(1 - np.nanmax(scores), 0, 1)
        rest = remove_lags(pairs)[0].y
        held_out = np.sqrt(unexplained) * np.abs(rest - rest.mean()).mean()
        return float(max(in_sample, held_out))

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
            The target's own past, for a model with lags. It is not needed where the
            model's data or a column of `exog` have it by date. An array ends at the
            last row of `exog`, and starts ``lags - 1`` rows before the first.
        controls : array_like, optional
            For a model with controls, unless `exog` or the model's data have them.

        Returns
        -------
        Series or ndarray
            One value for each row, labelled with the date that it is about.
        """
        return super().predict(exog, endog, controls=controls)

    def get_prediction(  # type: ignore[override]
        self,
        exog: ArrayLike,
        endog: ArrayLike | None = None,
        *,
        controls: ArrayLike | None = None,
    ) -> PredictionResults:
        """Return `predict` with prediction intervals, made as in `get_forecast`.

        Parameters
        ----------
        exog, endog, controls : array_like
            As in `predict`. The intervals suit rows that the model was not fitted on.

        Returns
        -------
        PredictionResults
        """
        return super().get_prediction(exog, endog, controls=controls)

    def append(  # type: ignore[override]
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        refit: bool = False,
        *,
        proxies: ArrayLike | None = None,
        controls: ArrayLike | None = None,
    ) -> Self:
        """Return new results that end at later rows, as in statsmodels.

        Parameters
        ----------
        endog, exog : array_like
            The rows that directly follow the model's; ones that overlap or skip are
            refused. `endog` may also bring values that were late. A model made from a
            formula takes one frame with its columns.
        refit : bool, default False
            Scale, tune and estimate again on all rows. Otherwise each step keeps its own
            fit to the original sample, and so do `nobs`, `fittedvalues` and the errors.
        proxies, controls : array_like, optional
            The model's, unless they are columns of `exog`.

        Returns
        -------
        K3PRFResults
            These results do not change.
        """
        return super().append(endog, exog, refit, proxies=proxies, controls=controls)


def proxy_moments(results: FittedFilter) -> tuple[Kernel | None, Array, Array]:
    """Return the kernel, Z′JZ / T and Z′JKJZ / T², from which the theorems' limits come.

    The kernel is None unless the fit is of given proxies on raw, paired rows.
    """
    data, fit = results._data, results._fit  # noqa: SLF001
    z, kz, t = fit.proxies[:, 0], fit.products[:, 0], results.nobs
    rescaled = data.settings.standardize or results._chosen.relevance is not None  # noqa: SLF001
    as_in_the_theorems = data.proxies and not rescaled and not data.horizon
    kernel = results.kernel if as_in_the_theorems else None
    return kernel, z @ z.T / t, kz @ z.T / t**2
