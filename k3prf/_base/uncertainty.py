"""What the methods for intervals, tests and the bootstrap return."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from k3prf._core.inference import half_width, normal_quantile
from k3prf._runtime.checks import between, one_of
from k3prf._runtime.types import Array

EFFECTS = ("average", "latest")


class PredictabilityTest(NamedTuple):
    """The result of ``test_predictability``.

    Attributes
    ----------
    statistic : float
        How many standard deviations the statistic lies above those of shifted targets.
    pvalue : float
        At least 1 / `n_shifts`.
    n_shifts : int
        The number of shifts compared, the zero shift included.
    """

    statistic: float
    pvalue: float
    n_shifts: int


class PredictionResults:
    """Forecasts with intervals, from ``get_forecast`` or ``get_prediction``.

    An interval is for the outcome. It is symmetric, and as wide as the matching
    quantile of the absolute held-out errors, so it need not be a multiple of `se_obs`.

    Attributes
    ----------
    predicted_mean : Series or ndarray
        The forecasts.
    """

    def __init__(self, predicted_mean: Any, errors: Sequence[Array]) -> None:
        self.predicted_mean = predicted_mean
        self._errors = errors  # one set for each forecast, or one for all
        self._index = getattr(predicted_mean, "index", None)

    def _each(self, values: list[float]) -> Array:
        return np.resize(values, len(self.predicted_mean))

    def _labelled(self, values: Array, names: Any) -> Any:
        if self._index is None:
            return values
        if values.ndim == 1:
            return pd.Series(values, self._index, name=names)
        return pd.DataFrame(values, self._index, names)

    @property
    def se_obs(self) -> pd.Series | Array:
        """The root mean square of the held-out errors."""
        values = self._each([np.sqrt(np.mean(errors**2)) for errors in self._errors])
        return self._labelled(values, "se_obs")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame | Array:
        """Return the lower and upper ends of the prediction intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage. Below 1 / (nobs + 1) the errors run out, and the
            width is extrapolated from a normal distribution.

        Returns
        -------
        DataFrame or ndarray
        """
        between(alpha, "alpha", 0, 1)
        widths = self._each([half_width(errors, alpha) for errors in self._errors])
        ends = np.asarray(self.predicted_mean)[:, None] + np.outer(widths, [-1, 1])
        return self._labelled(ends, ["lower", "upper"])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``mean``, ``se_obs``, ``obs_ci_lower`` and ``obs_ci_upper``.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.

        Returns
        -------
        DataFrame
        """
        values = np.c_[self.predicted_mean, self.se_obs, self.conf_int(alpha)]
        return pd.DataFrame(
            values, self._index, ["mean", "se_obs", "obs_ci_lower", "obs_ci_upper"]
        )

    def __repr__(self) -> str:
        return f"Forecasts with 95% intervals\n{self.summary_frame()}"

    def _repr_html_(self) -> str:
        return f"<p>Forecasts with 95% intervals</p>{self.summary_frame()._repr_html_()}"


class BootstrapResults:
    """The result of ``bootstrap``. Intervals are the estimate ± z standard errors.

    They describe sampling variation around what the filter tends to estimate. They do
    not allow for its bias, nor for the tuning.

    Attributes
    ----------
    draws : DataFrame
        The aligned coefficients of each usable draw.
    n_failed : int
        The draws left out because they did not support the factors.
    """

    _memorized = False

    def __init__(
        self,
        params: pd.Series,
        draws: Array,
        effects: pd.DataFrame,
        effect_errors: Array,
        n_failed: int,
        memorized: bool,
    ) -> None:
        self._params, self._effects = params, effects
        self._effect_errors = effect_errors
        self.draws = pd.DataFrame(draws, columns=params.index)
        self.n_failed, self._memorized = n_failed, memorized

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``estimate``, ``se``, ``lower`` and ``upper`` for each coefficient.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the nominal coverage.

        Returns
        -------
        DataFrame
        """
        return _intervals(self._params, self.draws.std(), alpha)

    def marginal_effects(self, alpha: float = 0.05, at: str = "average") -> pd.DataFrame:
        """Return the same columns as `summary_frame` for each marginal effect.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the nominal coverage.
        at : {"average", "latest"}
            Over the training rows, or at the last row.

        Returns
        -------
        DataFrame
        """
        errors = self._effect_errors[EFFECTS.index(one_of(at, "at", EFFECTS))]
        return _intervals(self._effects[at], errors, alpha)

    def _caption(self) -> str:
        counts = f"{len(self.draws)} draws, {self.n_failed} failed"
        noise = ". The fit memorizes the sample, so they are noise." * self._memorized
        return f"Block bootstrap, {counts}; 95% intervals{noise}"

    def __repr__(self) -> str:
        return f"{self._caption()}\n{self.summary_frame()}"

    def _repr_html_(self) -> str:
        return f"<p>{self._caption()}</p>{self.summary_frame()._repr_html_()}"


def _intervals(estimate: pd.Series, se: Any, alpha: float) -> pd.DataFrame:
    reach = normal_quantile(between(alpha, "alpha", 0, 1)) * se
    ends = {"lower": estimate - reach, "upper": estimate + reach}
    return pd.DataFrame({"estimate": estimate, "se": se, **ends})
