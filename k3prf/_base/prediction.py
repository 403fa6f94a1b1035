"""Forecasts with their distribution."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from k3prf._core import distribution
from k3prf._input.labels import as_dates, like
from k3prf._output import plots
from k3prf._runtime.checks import between, whole_number
from k3prf._runtime.types import Array


class PredictionResults:
    """Forecasts with their distribution, from ``get_forecast`` or ``get_prediction``.

    Intervals and quantiles are for the outcome, and come from held-out errors, so they
    need not be multiples of `se_obs`. Those of `AutoK3PRF` may be skewed, and follow
    the state of the data; all others are symmetric.

    Attributes
    ----------
    predicted_mean : Series or ndarray
        The forecasts.
    """

    _scales: Array | None = None
    _log = False

    def __init__(
        self,
        predicted_mean: Any,
        errors: Sequence[Array],
        scales: Array | None = None,
        log: bool = False,
    ) -> None:
        self.predicted_mean = predicted_mean
        self._errors = errors  # one set for each forecast, or one for all
        # With scales the errors keep their signs, and may be of logarithms.
        self._scales, self._log = scales, log
        self._index = getattr(predicted_mean, "index", None)

    def _each(self, values: list[float]) -> Array:
        return np.resize(values, len(self.predicted_mean))

    def _outcomes(self, errors: list[float]) -> Array:
        mean = np.asarray(self.predicted_mean)
        scaled = self._each(errors) * (1 if self._scales is None else self._scales)
        return mean * np.exp(scaled) if self._log else mean + scaled

    def _labelled(self, values: Array, names: Any) -> Any:
        if self._index is None:
            return values
        if values.ndim == 1:
            return pd.Series(values, self._index, name=names)
        return pd.DataFrame(values, self._index, names)

    @property
    def se_obs(self) -> pd.Series | Array:
        """The root mean square of the held-out errors, at each forecast's scale."""
        sizes = [np.sqrt(np.mean(errors**2)) for errors in self._errors]
        values = self._each(sizes) * (1 if self._scales is None else self._scales)
        return self._labelled(
            values * (np.asarray(self.predicted_mean) if self._log else 1), "se_obs"
        )

    def _quantile(self, q: float) -> Array:
        skewed = self._scales is not None
        of = distribution.skewed_quantile if skewed else distribution.symmetric_quantile
        return self._outcomes([of(errors, q) for errors in self._errors])

    def quantile(self, q: float | Sequence[float]) -> pd.Series | pd.DataFrame | Array:
        """Return the value that each outcome stays below with probability `q`.

        Parameters
        ----------
        q : float or sequence of float
            Between 0 and 1; 0.05 gives growth at risk.

        Returns
        -------
        Series, DataFrame or ndarray
            One value for each forecast, and for a sequence one column for each level.
        """
        levels = [between(level, "q", 0, 1) for level in np.ravel(q).tolist()]
        values = np.column_stack(list(map(self._quantile, levels)))
        return (
            self._labelled(values, levels)
            if np.ndim(q)
            else self._labelled(values[:, 0], q)
        )

    def cdf(self, value: ArrayLike) -> pd.Series | Array:
        """Return the probability that each outcome is at most `value`.

        Parameters
        ----------
        value : float or array_like
            One for all forecasts, or one for each; a Series is matched by date.

        Returns
        -------
        Series or ndarray
        """
        mean = np.asarray(self.predicted_mean)
        if isinstance(value, pd.Series) and self._index is not None:
            value = value.set_axis(like(as_dates(value.index), self._index)).reindex(
                self._index
            )
        values = np.asarray(value)
        if (
            values.dtype.kind not in "iuf"
            or values.shape not in ((), mean.shape)
            or np.isnan(values).any()
        ):
            raise ValueError(
                f"value must be a number, or one for each of the {len(mean)} forecasts."
            )
        gaps = np.log((values / mean).clip(1e-300)) if self._log else values - mean
        of = distribution.symmetric_cdf
        if self._scales is not None:
            of, gaps = distribution.skewed_cdf, gaps / self._scales
        found = [of(self._errors[k % len(self._errors)], gap) for k, gap in enumerate(gaps)]
        return self._labelled(np.array(found), "cdf")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame | Array:
        """Return the lower and upper ends of the prediction intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage. Below 1 / (nobs + 1) the errors run out, and the
            ends are extrapolated.

        Returns
        -------
        DataFrame or ndarray
        """
        between(alpha, "alpha", 0, 1)
        ends = np.c_[
            self._quantile(alpha / 2), self._quantile(min(1 - alpha / 2, 1 - 1e-16))
        ]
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


def fan_chart(
    results: Any,
    past: pd.Series,
    steps: int | None,
    history: int,
    levels: Sequence[float],
    aggregate: str | None,
    ax: Any,
) -> Any:
    """Plot the forecasts of any results after the end of the target's `past`."""
    past = past.iloc[-whole_number(history, "history", 1) :]
    levels = sorted(between(v, "A level", 0, 1) for v in np.ravel(levels))
    if levels:
        found = results.get_forecast(steps)
        mean = found.predicted_mean
        bands = {v: np.asarray(found.conf_int(1 - v)) for v in levels}
    else:
        mean, bands = results.forecast(steps), {}
    return plots.forecast(past, mean, bands, str(past.name), aggregate, ax)
