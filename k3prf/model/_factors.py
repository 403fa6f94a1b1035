"""The filter's factors and coefficients, with their labels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from k3prf._input import new_rows
from k3prf._input.blocks import as_block, reindex
from k3prf._input.labels import require_unique
from k3prf._runtime.types import Array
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


class Factors:
    """What the three passes found, in the paper's scaling."""

    def __init__(self, fit: FittedFilter) -> None:
        self._fit = fit
        self._mix, slopes = fit.direct.paper_scaling()
        self.values = (self._mix @ fit.direct.products[:, 0]).T  # (pairs, factors)
        self.params = np.r_[fit.direct.intercept, slopes]
        self.names = [f"F{k + 1}" for k in range(fit.n_factors)]

    def coefficients(self, params: Array, names: Sequence[Any]) -> pd.Series | Array:
        """Label the constant and the factors' slopes, and add the controls'."""
        controls = self._fit.controls
        return self._fit.vector(np.r_[params, controls], ["const", *names, *controls.index])

    def loadings(self) -> pd.DataFrame | Array:
        """Return the slopes of pass 1, for a linear kernel."""
        fit = self._fit
        x = fit.chosen.rescaled(fit.data.x[fit.direct.rows])
        proxies = fit.direct.proxies[:, 0].T
        sizes = np.linalg.norm(proxies, axis=0)  # late residuals are far smaller
        slopes = np.linalg.lstsq(proxies / sizes, x - x.mean(axis=0))[0].T / sizes
        if fit.data.timeline is None:
            return slopes
        return pd.DataFrame(slopes, fit.data.names, self.names)

    def correlations(self) -> pd.DataFrame:
        data = self._fit.data
        x = data.x[self._fit.direct.rows]
        x = x - x.mean(axis=0)
        f = self.values - self.values.mean(axis=0)
        sizes = np.outer(np.linalg.norm(x, axis=0), np.linalg.norm(f, axis=0))
        values = x.T @ f / np.where(sizes > 0, sizes, np.nan)
        return pd.DataFrame(values, data.names, self.names)

    def of_new_rows(self, exog: Any) -> pd.DataFrame | Array:
        fit, data = self._fit, self._fit.data
        new = new_rows.predictors(data, new_rows.read(data, exog, "exog"))
        x = fit.chosen.rescaled(new_rows.as_predictors(data, new).x)
        product = fit.gram().product_with(fit.direct.rows, x)
        values = (self._mix @ product(fit.direct.proxies[:, 0])[0]).T
        return values if new.index is None else pd.DataFrame(values, new.index, self.names)

    def _rotated(self, matrix: Array, centre: Array, names: Sequence[Any]) -> Rotated:
        factors, params = rotation.rotate(self.values, self.params, matrix, centre)
        labelled = self._fit.data.timeline is not None
        return Rotated(
            self._fit.table(factors, names),
            self.coefficients(params, names),
            pd.DataFrame(matrix, self.names, names) if labelled else matrix,
        )

    def normalized(self) -> Rotated:
        matrix = rotation.orthonormal(self.values, self.params[1:])
        return self._rotated(matrix, np.zeros(len(self.names)), self.names)

    def aligned(self, reference: Any) -> Rotated:
        data, rows, role = self._fit.data, self._fit.pairs.rows, "reference_factors"
        block = as_block(new_rows.read(data, reference, role), role)
        dates = data.dates(rows)
        if block.index is not None and dates is not None and not dates.equals(block.index):
            require_unique(block.index, block.role)
            block = reindex(block, dates)
        values = block.values
        if len(values) == len(data.y):
            values = values[rows]
        if values.shape != self.values.shape or np.isnan(values).any():
            raise ValueError(
                f"reference_factors must have {len(self.names)} columns, and a value at "
                f"each of the {len(rows)} dates of `factors`; it has shape "
                f"{values.shape}, with {np.isnan(values).sum()} values missing."
            )
        matrix = rotation.onto(self.values, values)
        return self._rotated(matrix, values.mean(0), block.columns or self.names)


def proxies(fit: FittedFilter) -> pd.DataFrame | Array:
    """Return the proxies that were given, or the automatic ones."""
    data, pairs = fit.data, fit.pairs
    if data.proxies is not None and pairs.proxies is not None:
        return fit.table(pairs.proxies.T, data.proxies.names)
    values = fit.direct.proxies[:, 0].T.copy()
    if not data.settings.lags and not data.controls:
        values[:, 0] = pairs.y[0]
    return fit.table(values, [f"z{k + 1}" for k in range(fit.n_factors)])
