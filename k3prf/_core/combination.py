"""The ensemble: an autoregression and two robust averages of filters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from k3prf._core.direct import remove_lags, require_pairs
from k3prf._core.filter import run_filter
from k3prf._core.gram import Gram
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


def _clip_targets(y: Array) -> Array:
    centre = np.median(y, axis=-1, keepdims=True)
    robust = 1.4826 * np.median(np.abs(y - centre), axis=-1, keepdims=True)
    # A series that rarely moves has no robust spread; its moves are not all outliers.
    reach = _TARGET_LIMIT * np.maximum(robust, y.std(axis=-1, keepdims=True) / 2)
    return y.clip(centre - reach, centre + reach)


def _iterated(one_step: Pairs, horizon: int, aggregate: str | None) -> tuple[Array, Array]:
    """Return the intercept and the slopes on the lags of an iterated AR forecast."""
    slopes = remove_lags(one_step)[2]
    companion = np.tile(np.eye(LAGS + 1, k=-1), (len(slopes), 1, 1))
    companion[:, 0, :LAGS], companion[:, LAGS] = slopes, np.eye(LAGS + 1)[LAGS]
    # Explosive roots move back to the unit circle, or long horizons would blow up.
    radius = np.abs(np.linalg.eigvals(companion[:, :LAGS, :LAGS])).max(axis=1)
    slopes = slopes / np.maximum(radius, 1)[:, None] ** np.arange(1, LAGS + 1)
    intercept = one_step.y.mean(axis=1) - np.vecdot(slopes, one_step.lags.mean(axis=2))
    companion[:, 0] = np.c_[slopes, intercept]
    path = [companion[:, :1]]
    while len(path) < horizon:
        path.append(path[-1] @ companion)
    total = path[-1] if aggregate is None else getattr(np, aggregate)(path, axis=0)
    return total[:, 0, LAGS], total[:, 0, :LAGS]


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
    ar_intercept, ar_slopes = _iterated(one_step, pairs.horizon, aggregate)
    rest, lag_intercept, lag_slopes = remove_lags(pairs)
    y = _clip_targets(np.vstack([pairs.y, rest.y]))
    regression = run_filter(gram.product(pairs.rows), y, None, max(_FACTORS)).regression
    levels, weights = zip(*map(regression.coefficients, _FACTORS), strict=True)
    alone, after_lags = np.mean(levels, axis=(0, 1)).reshape(2, -1)
    return CombinedFit(
        rows=pairs.rows,
        intercepts=np.array([ar_intercept, alone, after_lags + lag_intercept]),
        slopes=np.array([ar_slopes, np.zeros_like(ar_slopes), lag_slopes]),
        weights=np.mean(weights, axis=0) / len(gram.kernels),
    )
