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
            One value for each row, labelled with the date that is predicted.

        Examples
        --------
        The target is a quadratic function of the first of five predictors.

        >>> import numpy as np, pandas as pd
        >>> from k3prf import K3PRF
        >>> rng = np.random.default_rng(0)
        >>> x = pd.DataFrame(rng.standard_normal((200, 5)), columns=list("abcde"))
        >>> y = x["a"] + x["a"] ** 2 + rng.standard_normal(200)
        >>> res = K3PRF(y, x, horizon=0, n_factors=3).fit()
        >>> new = pd.DataFrame({"a": [-2, 0, 2], "b": 0, "c": 0, "d": 0, "e": 0})
        >>> res.predict(new).round(1).tolist()
        [2.6, -0.7, 6.4]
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
        """Return new results with later rows added, so that forecasts start from them.

        Parameters
        ----------
        endog, exog : array_like
            The rows that directly follow the model's; ones that overlap or skip are
            refused. `endog` may also fill in last values of the target that were not yet
            published. A model made from a formula takes one frame with its columns.
        refit : bool, default False
            Scale, tune and estimate again on all rows. Otherwise the estimates stay those
            of the original sample, and so do `nobs`, `fittedvalues` and the intervals'
            widths.
        proxies, controls : array_like, optional
            Their values at the new rows, if the model has any and they are not columns of
            `exog`.

        Returns
        -------
        K3PRFResults
            These results do not change.

        Examples
        --------
        A fit that ends in 2018 forecasts January 2020, once it is given 2019.

        >>> from k3prf import K3PRF, datasets
        >>> panel = 100 * datasets.load_fred_md().transformed().loc["2000":"2019"]
        >>> old, new = panel.loc[:"2018"], panel.loc["2019":]
        >>> res = K3PRF(old["PAYEMS"], old).fit()
        >>> res.append(new["PAYEMS"], new).forecast().round(2).to_frame()
                 PAYEMS
        date
        2020-01     0.1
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
