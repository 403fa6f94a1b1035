"""Many least-squares regressions at once, one regressor at a time."""

from typing import NamedTuple

import numpy as np

from k3prf._runtime.types import Array, Mask, Rows

# A regressor is collinear if at most this share of its squared norm is new.
COLLINEAR = 1e-22


class Step(NamedTuple):
    """One regressor, made orthogonal to the constant and to those before it."""

    column: Array  # equals (the linear map of `weights`) - `offset`
    weights: Array
    offset: Array
    inverse_norm: Array  # 1 / |column|², and 0 where the regressor adds nothing
    slope: Array

    @property
    def independent(self) -> Mask:
        return self.inverse_norm > 0


class Regression:
    """OLS of `y` on a constant and on regressors that are added in turn.

    Gram-Schmidt gives every nested model on the way, and finds collinear regressors
    without an exception, so one bad regression costs the others in a batch nothing.
    """

    def __init__(self, y: Array, mask: Mask | Array | None = None) -> None:
        # Rows outside the mask are not learnt from, but get fitted values all the same.
        self._mask = None if mask is None else mask.astype(float)
        inside = np.ones(y.shape[-1]) if mask is None else mask
        self.count = inside.sum(axis=-1)
        self._shares = inside / self.count[..., None]
        self.mean = np.vecdot(y, self._shares)
        self.steps: list[Step] = []
        self._resid = y - self.mean[..., None]
        self._applied = 0  # how many steps `_resid` has taken in

    def inside(self, values: Array) -> Array:
        """Return values that are zero outside the rows that are learnt from."""
        return values if self._mask is None else values * self._mask

    def centred(self, values: Array) -> Array:
        return self.inside(values - np.vecdot(values, self._shares)[..., None])

    @property
    def resid(self) -> Array:
        """The residuals so far; lazy, since tuning never needs the last ones."""
        for step in self.steps[self._applied :]:
            self._resid = self._resid - step.slope[..., None] * step.column
        self._applied = len(self.steps)
        return self._resid

    def add(self, column: Array, weights: Array, floor: Array) -> None:
        """Add a regressor that is a linear map of `weights`.

        It is left out wherever its new part has a squared norm of at most `floor`.
        """
        offset = np.vecdot(column, self._shares)
        column = column - offset[..., None]
        # Take out each earlier column q: x ← x - (x′q / q′q) q, and the same of the
        # weights. The second sweep restores the orthogonality that rounding takes away.
        for step in self.steps * 2:
            share = np.vecdot(self.inside(column), step.column) * step.inverse_norm
            column = column - share[..., None] * step.column
            weights = weights - share[..., None] * step.weights
            offset = offset - share * step.offset
        inside = self.inside(column)
        norm = np.vecdot(inside, column)
        inverse = 1 / np.where(norm > floor, norm, np.inf)
        slope = np.vecdot(inside, self.resid) * inverse
        self.steps.append(Step(column, weights, offset, inverse, slope))

    def coefficients(self, count: Rows | int | None = None) -> tuple[Array, Array]:
        """Return the intercept and the weights with the first `count` regressors."""
        intercept = self.mean
        weights = np.zeros(1)
        for k, step in enumerate(self.steps):
            slope = step.slope if count is None else step.slope * (k < count)
            intercept = intercept - slope * step.offset
            weights = weights + slope[..., None] * step.weights
        return intercept, weights

    def residual_sums(self) -> Array:
        """Return the residual sum of squares with 0, 1, ... regressors."""
        # The columns are orthogonal, so leaving one out adds slope² |column|².
        sums = [np.vecdot(self.resid, self.resid)]
        for step in reversed(self.steps):
            sums.append(sums[-1] + step.slope**2 * np.vecdot(step.column, step.column))
        return np.array(sums[::-1])


def regress(y: Array, regressors: Array, mask: Mask | Array | None = None) -> Regression:
    """Regress ``(..., rows)`` on a constant and ``(..., regressors, rows)``."""
    regression = Regression(y, mask)
    for k, unit in enumerate(np.eye(regressors.shape[-2])):
        column = regressors[..., k, :]
        regression.add(column, unit, COLLINEAR * np.vecdot(column, column))
    return regression


def linear_forecast(intercept: Array, slopes: Array, regressors: Array) -> Array:
    """Apply coefficients to ``(..., regressors, rows)``."""
    return intercept[..., None] + (slopes[..., None] * regressors).sum(axis=-2)


def ols_forecast(y: Array, regressors: Array, new: Array) -> Array:
    """Regress `y` on `regressors`, and evaluate the fit at `new`."""
    return linear_forecast(*regress(y, regressors).coefficients(), new)
