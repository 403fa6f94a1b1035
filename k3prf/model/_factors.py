"""The filter's factors and coefficients, with their labels."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from k3prf._input import new_rows
from k3prf._input.blocks import as_block, reindex
from k3prf._input.labels import require_unique
from k3prf._runtime.types import Array
from k3prf.kernels import Custom
from k3prf.model import _rotation as rotation
from k3prf.model._fitted import FittedFilter


class Rotated(NamedTuple):
    """Factors and coefficients in another basis, with the same fitted values.

    It is the result of `K3PRFResults.normalized` and `K3PRFResults.align`.

    Attributes
    ----------
    factors : DataFrame or ndarray
        The rotated factors.
    params : Series or ndarray
        The coefficients of pass 3 that go with them.
    rotation : DataFrame or ndarray
        The matrix that turns the fit's own factors into these, up to a constant.
    """

    factors: pd.DataFrame | Array
    params: pd.Series | Array
    rotation: pd.DataFrame | Array


class Factors(FittedFilter):
    """What passes 2 and 3 found."""

    @cached_property
    def _scaling(self) -> tuple[Array, Array]:
        """The mix that gives the paper's factors, and their slopes."""
        return self._fit.paper_scaling()

    @cached_property
    def _factors(self) -> Array:
        return (self._scaling[0] @ self._fit.products[:, 0]).T

    @property
    def _params(self) -> Array:
        return np.r_[self._fit.intercept, self._scaling[1]]

    @property
    def _controls(self) -> pd.Series:
        """The controls' slopes, by name."""
        if self._data.controls is None or self._fit.control_slopes is None:
            return pd.Series(dtype=float)
        return pd.Series(self._fit.control_slopes[0], self._data.controls.names)

    def _coefficients(self, params: Array, names: Sequence[Any]) -> pd.Series | Array:
        """Label the constant and the factors' slopes, and add the controls'."""
        controls = self._controls
        return self._vector(np.r_[params, controls], ["const", *names, *controls.index])

    @property
    def _factor_names(self) -> list[str]:
        return [f"F{k + 1}" for k in range(self.n_factors)]

    def _vector(self, values: Array, names: Sequence[Any]) -> pd.Series | Array:
        plain = self._data.timeline is None
        return values.copy() if plain else pd.Series(values, names, copy=True)

    def _table(self, values: Array, names: Sequence[Any]) -> pd.DataFrame | Array:
        dates = self._data.dates(self._pairs.rows)
        if dates is None:
            return values.copy()
        return pd.DataFrame(values, dates, names, copy=True)

    @property
    def n_factors(self) -> int:
        """The number of factors."""
        return int(self._fit.n_factors[0])

    @property
    def kernel(self) -> Any:
        """The kernel, with the parameters that were chosen."""
        kernel = self._chosen.kernel
        return kernel.function if isinstance(kernel, Custom) else kernel

    @cached_property
    def params(self) -> pd.Series | Array:
        """The coefficients of the regression of the target on the factors (pass 3).

        The constant comes first, then each of `factors`, then any controls. With lags,
        the dependent variable is the residual of the autoregression in `lag_params`. For
        coefficients per standard deviation of a factor, use `normalized`.
        """
        return self._coefficients(self._params, self._factor_names)

    @cached_property
    def lag_params(self) -> pd.Series | Array:
        """The coefficients of the autoregression that is fitted before the filter.

        The constant comes first. ``L0`` is the slope on the target at t, ``L1`` that at t
        − 1, and so on. A model without lags has only the constant, which is 0.
        """
        names = ["const", *(f"L{k}" for k in range(self._data.settings.lags))]
        values = np.r_[self._fit.lag_intercept, self._fit.lag_slopes[0]]
        return self._vector(values, names)

    @cached_property
    def factors(self) -> pd.DataFrame | Array:
        """The estimated factors (pass 2), with a row for each observation.

        They have the paper's scaling, in the units of the proxies, and may be correlated.
        `normalized` gives uncorrelated ones of unit variance.
        """
        return self._table(self._factors, self._factor_names)

    @cached_property
    def proxies(self) -> pd.DataFrame | Array:
        """The proxies that were given, or the automatic ones.

        The first automatic proxy is the target, less what any lags and controls explain.
        Each further one is the residual of the filter with the proxies before it.
        """
        if self._data.proxies is not None and self._pairs.proxies is not None:
            return self._table(self._pairs.proxies.T, self._data.proxies.names)
        values = self._fit.proxies[:, 0].T.copy()
        if not self._data.settings.lags and not self._data.controls:
            values[:, 0] = self._pairs.y[0]
        return self._table(values, [f"z{k + 1}" for k in range(self.n_factors)])

    @property
    def loadings(self) -> pd.DataFrame | Array:
        """The slopes of pass 1, predictors by factors, for ``"linear"`` and ``"3prf"``.

        Each predictor is regressed on a constant and `proxies`, as the kernel sees it:
        standardized unless that is turned off, and multiplied by any `relevance`. Other
        kernels never form their features, so they raise an ``AttributeError``: use
        `factor_correlations` or `marginal_effects`.
        """
        if not self._chosen.kernel.is_linear:
            raise AttributeError  # `__getattr__` says why
        x = self._chosen.rescaled(self._data.x[self._fit.rows])
        proxies = self._fit.proxies[:, 0].T
        sizes = np.linalg.norm(proxies, axis=0)  # late residuals are far smaller
        slopes = np.linalg.lstsq(proxies / sizes, x - x.mean(axis=0))[0].T / sizes
        if self._data.timeline is None:
            return slopes
        return pd.DataFrame(slopes, self._data.names, self._factor_names)

    @cached_property
    def cv_results(self) -> pd.DataFrame | None:
        """The candidates and their scores, or None if nothing was tuned.

        The columns are the kernel's parameters, ``n_factors``, ``score`` (the mean
        held-out R², NaN where a fold does not support the factors) and ``chosen``.
        """
        if self._fit.scores is None:
            return None
        counts = self._estimator.counts
        table = pd.DataFrame(
            {**kernel.parameters(), "n_factors": count}
            for count in counts
            for kernel in self._grid.kernels
        )
        earlier_rows = counts.index(self.n_factors) * len(self._grid.kernels)
        chosen = earlier_rows + self._fit.choice[0]
        return table.assign(score=self._fit.scores.ravel(), chosen=table.index == chosen)

    def transform(self, exog: ArrayLike) -> pd.DataFrame | Array:
        """Return the factors of new rows.

        Parameters
        ----------
        exog : array_like
            New rows of predictors, as in `predict`.

        Returns
        -------
        DataFrame or ndarray
            The factors in the scaling of `factors`, on the dates of `exog`.
        """
        new = new_rows.predictors(self._data, new_rows.read(self._data, exog, "exog"))
        x = self._chosen.rescaled(new_rows.as_predictors(self._data, new).x)
        product = self._chosen_gram().product_with(self._fit.rows, x)
        values = (self._scaling[0] @ product(self._fit.proxies[:, 0])[0]).T
        if new.index is None:
            return values
        return pd.DataFrame(values, new.index, self._factor_names)

    def _rotated(self, matrix: Array, centre: Array, names: Sequence[Any]) -> Rotated:
        factors, params = rotation.rotate(self._factors, self._params, matrix, centre)
        labelled = self._data.timeline is not None
        return Rotated(
            self._table(factors, names),
            self._coefficients(params, names),
            pd.DataFrame(matrix, self._factor_names, names) if labelled else matrix,
        )

    def normalized(self) -> Rotated:
        """Return uncorrelated factors of mean 0 and variance 1, with positive slopes.

        Returns
        -------
        Rotated
            ``factors`` F with F′F / T = I, their ``params``, and the ``rotation`` R
            with F = (`factors` − their mean) R. The fit does not change.

        Examples
        --------
        The target is a quadratic function of the first of five predictors.

        >>> import numpy as np, pandas as pd
        >>> from k3prf import K3PRF
        >>> rng = np.random.default_rng(0)
        >>> x = pd.DataFrame(rng.standard_normal((200, 5)), columns=list("abcde"))
        >>> y = x["a"] + x["a"] ** 2 + rng.standard_normal(200)
        >>> res = K3PRF(y, x, horizon=0, n_factors=2).fit()
        >>> rotated = res.normalized()
        >>> rotated.params.round(2).to_dict()
        {'const': 0.75, 'F1': 1.17, 'F2': 0.72}
        >>> rotated.factors.std(ddof=0).round(2).to_dict()
        {'F1': 1.0, 'F2': 1.0}
        """
        matrix = rotation.orthonormal(self._factors, self._params[1:])
        return self._rotated(matrix, np.zeros(self.n_factors), self._factor_names)

    def align(self, reference_factors: ArrayLike) -> Rotated:
        """Rotate the factors onto given ones, by least squares.

        Parameters
        ----------
        reference_factors : array_like
            One column for each factor. pandas objects are matched by date; an array
            has one row for each pair, or for each row of the model's data.

        Returns
        -------
        Rotated
            ``factors`` F closest to the reference, their ``params``, and the
            ``rotation`` R with F = `factors` R + a constant. The fit does not change.
        """
        role = "reference_factors"
        block = as_block(new_rows.read(self._data, reference_factors, role), role)
        dates = self._data.dates(self._pairs.rows)
        if block.index is not None and dates is not None and not dates.equals(block.index):
            require_unique(block.index, block.role)
            block = reindex(block, dates)
        values = block.values
        if len(values) == len(self._data.y):
            values = values[self._pairs.rows]
        if values.shape != self._factors.shape or np.isnan(values).any():
            raise ValueError(
                f"reference_factors must have {self.n_factors} columns, and a value at "
                f"each of the {self.nobs} dates of `factors`; it has shape "
                f"{values.shape}, with {np.isnan(values).sum()} values missing."
            )
        matrix = rotation.onto(self._factors, values)
        return self._rotated(matrix, values.mean(0), block.columns or self._factor_names)
