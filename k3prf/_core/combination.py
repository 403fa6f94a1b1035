"""An autoregression and two robust averages of filters: the ensemble, and its parts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from k3prf._core.direct import remove_lags, require_pairs
from k3prf._core.filter import run_filter
from k3prf._core.gram import Gram, Product
from k3prf._core.least_squares import linear_forecast
from k3prf._core.pairs import Pairs
from k3prf._runtime.types import Array, Rows
from k3prf.kernels import Gaussian, Kernel

LAGS = 4
WEIGHTS = {"ar": 0.4, "filter": 0.3, "ar+filter": 0.3}
_PREDICTOR_LIMIT = 2.5
_TARGET_LIMIT = 3
_FACTORS = (1, 2)


def clip_predictors(x: Array | Rows) -> Array:
    """Limit standardized predictors, so that one outlier cannot isolate a row."""
    return x.clip(-_PREDICTOR_LIMIT, _PREDICTOR_LIMIT)


def bandwidths(x: Array) -> Sequence[Kernel]:
    """Return Gaussians at 1/4, 1/2, 1, 2 and 4 times the median distance."""
    median = Gaussian().median_distance(x)
    return [Gaussian(median * 2.0**power) for power in range(-2, 3)]


def robust_range(y: Array, width: float, floor: float) -> tuple[Array, Array]:
    """Return the median ± `width` robust deviations, or standard ones over `floor`."""
    median, std = (np.nanmedian, np.nanstd) if np.isnan(y).any() else (np.median, np.std)
    centre = median(y, axis=-1, keepdims=True)
    robust = 1.4826 * median(np.abs(y - centre), axis=-1, keepdims=True)
    # A series that rarely moves has no robust spread; its moves are not all outliers.
    reach = width * np.maximum(robust, std(y, axis=-1, keepdims=True) / floor)
    return centre - reach, centre + reach


def clip_targets(y: Array) -> Array:
    return y.clip(*robust_range(y, _TARGET_LIMIT, 2))


def step_weights(horizon: int, aggregate: str | None, delay: int = 0) -> Array:
    """Return the target as weights on the periods after the last known one."""
    weights = np.zeros(delay + horizon)
    weights[delay if aggregate else -1 :] = 1 / horizon if aggregate == "mean" else 1
    return weights


def iterated(one_step: Pairs, weights: Array) -> tuple[Array, Array]:
    """Return the intercept and the slopes on the lags of a weighted sum of AR forecasts."""
    slopes = remove_lags(one_step)[2]
    p = slopes.shape[1]
    companion = np.tile(np.eye(p + 1, k=-1), (len(slopes), 1, 1))
    companion[:, 0, :p], companion[:, p] = slopes, np.eye(p + 1)[p]
    # Explosive roots move back to the unit circle, or long horizons would blow up.
    # Slopes whose sizes sum to less than one have none.
    if (risky := np.abs(slopes).sum(axis=1) >= 1).any():
        radius = np.abs(np.linalg.eigvals(companion[risky, :p, :p])).max(axis=1)
        slopes[risky] /= np.maximum(radius, 1)[:, None] ** np.arange(1, p + 1)
    intercept = one_step.y.mean(axis=1) - np.vecdot(slopes, one_step.lags.mean(axis=2))
    companion[:, 0] = np.c_[slopes, intercept]
    path = [companion[:, :1]]
    while len(path) < len(weights):
        path.append(path[-1] @ companion)
    total = np.tensordot(weights, path, 1)
    return total[:, 0, p], total[:, 0, :p]


def average_filters(
    product: Product, y: Array, counts: Sequence[int]
) -> tuple[Array, Array]:
    """Return the mean of filters over kernels and factor counts: its level and weights."""
    regression = run_filter(product, y, None, max(counts)).regression
    found = {count: regression.coefficients(count) for count in set(counts)}
    levels, weights = (np.mean([found[c][k] for c in counts], axis=0) for k in (0, 1))
    return levels.mean(axis=0), weights / len(levels)


@dataclass(frozen=True)
class CombinedFit:
    """Each member forecasts ``intercept + slopes · lags + Σ weights · k(X, x)``."""

    rows: Rows
    intercepts: Array  # (members, targets)
    slopes: Array  # (members, targets, lags)
    weights: Array  # (kernels, filtering members × targets, pairs)

    def members(self, gram: Gram, new: Rows | Array, lags: Array) -> Array:
        """Return ``(members, targets, new rows)``."""
        forecasts = linear_forecast(self.intercepts, self.slopes, lags)
        product = gram.product(self.rows, new if new.ndim == 1 else clip_predictors(new))
        forecasts[1:] += product(self.weights).sum(axis=0).reshape(forecasts[1:].shape)
        return forecasts

    def predict(self, gram: Gram, new: Rows | Array, lags: Array) -> Array:
        """Return ``(targets, new rows)``."""
        return np.tensordot(list(WEIGHTS.values()), self.members(gram, new, lags), 1)


def fit_combination(
    gram: Gram, pairs: Pairs, one_step: Pairs, aggregate: str | None
) -> CombinedFit:
    """Fit all members; `one_step` pairs the same series at horizon 1."""
    require_pairs(pairs, 3 * LAGS)
    ar_intercept, ar_slopes = iterated(one_step, step_weights(pairs.horizon, aggregate))
    rest, lag_intercept, lag_slopes = remove_lags(pairs)
    y = clip_targets(np.vstack([pairs.y, rest.y]))
    levels, weights = average_filters(gram.product(pairs.rows), y, _FACTORS)
    alone, after_lags = levels.reshape(2, -1)
    return CombinedFit(
        rows=pairs.rows,
        intercepts=np.array([ar_intercept, alone, after_lags + lag_intercept]),
        slopes=np.array([ar_slopes, np.zeros_like(ar_slopes), lag_slopes]),
        weights=weights,
    )
