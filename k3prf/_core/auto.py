"""The ensemble's frame, with memory, relevance, differencing and bridged lags."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from k3prf._core import combination, multiply
from k3prf._core.combination import LAGS, average_filters, clip_targets, iterated
from k3prf._core.direct import remove_lags, require_pairs
from k3prf._core.gram import Gram, Product
from k3prf._core.inference import apart
from k3prf._core.least_squares import linear_forecast
from k3prf._core.pairs import Pairs
from k3prf._core.persistence import Transform
from k3prf._core.target import Targets
from k3prf._runtime.types import Array, Mask, Rows
from k3prf.kernels import Gaussian

_SHARES = (0.35, 0.4, 0.25)  # of the ensemble's three members
_BANDWIDTHS = (0.35, 0.7, 1.4)  # times the median distance
_GAUSSIAN_SPANS = 2  # the Gaussian filters see this many of the memory's spans, one each
_GAUSSIAN_SHARE = 1 / 3
_RELEVANCE = 3  # predictors are scaled by this power of their correlation with the target
_FACTORS = (1, 2, 2)  # two factors count twice


class Views:
    """The features of all rows, and the Gaussian kernels on each of the first spans."""

    def __init__(self, features: Array, sigmas: Array) -> None:
        self.features, self.sigmas = features, sigmas
        self.grams = [
            Gram(np.ascontiguousarray(features[:, k]), [Gaussian(s) for s in row], True)
            for k, row in enumerate(sigmas.tolist())
        ]

    @classmethod
    def learn(cls, features: Array, known: Mask) -> Views:
        spans = features[: len(known)][known].swapaxes(0, 1)[:_GAUSSIAN_SPANS]
        return cls(
            features, np.outer(list(map(Gaussian().median_distance, spans)), _BANDWIDTHS)
        )

    @cached_property
    def flat(self) -> Array:
        return self.features.reshape(len(self.features), -1)


def relevant_filters(
    x: Array, y: Array, counts: tuple[int, ...], power: int
) -> tuple[Array, Array]:
    """Return the level and slopes of linear filters on predictors scaled by relevance."""
    centred = x - x.mean(axis=0)
    sizes = np.linalg.norm(centred, axis=0)
    relevance = np.square(y @ centred / np.where(sizes > 1e-9, sizes, np.inf))
    relevance /= relevance.max(axis=1, keepdims=True).clip(1e-300)
    columns = np.multiply.reduce([relevance] * power)
    product = Product(multiply.weighted(centred, columns), lambda: np.ones(1))
    level, weights = average_filters(product, y, counts)
    slopes = weights[0] @ centred * columns
    return level - slopes @ x.mean(axis=0), slopes


@dataclass(frozen=True)
class AutoFit:
    """Each member forecasts the transformed target by a constant, lags and filters."""

    rows: Rows
    transform: Transform
    periods: int  # that the target sums, or 1
    shares: Array  # (members,)
    intercepts: Array  # (members, targets)
    slopes: Array  # (members, targets, lags)
    loadings: Array  # (filtering members × targets, features): the linear filters
    weights: Array  # (spans, kernels, filtering members × targets, pairs): the Gaussian

    def _members(self, views: Views, new: Rows | Array, lags: Array) -> Array:
        forecasts = linear_forecast(
            self.intercepts, self.slopes, self.transform.levels(lags)
        )
        rows = views.features[np.asarray(new, np.intp)] if new.ndim == 1 else new
        filtered = self.loadings @ rows.reshape(len(rows), -1).T
        for k, (gram, weights) in enumerate(zip(views.grams, self.weights, strict=True)):
            product = gram.product(self.rows, new if new.ndim == 1 else new[:, k])
            filtered += product(weights).sum(axis=0)
        forecasts[1:] += filtered.reshape(forecasts[1:].shape)
        return forecasts

    def members(self, views: Views, new: Rows | Array, lags: Array) -> Array:
        """Return ``(members, targets, new rows)``, in the targets' units."""
        return self.periods * np.array(
            list(map(self.transform.undo, self._members(views, new, lags)))
        )

    def predict(self, views: Views, new: Rows | Array, lags: Array) -> Array:
        """Return ``(targets, new rows)``; `new` is positions, or features of rows."""
        return np.tensordot(self.shares, self.members(views, new, lags), 1)

    def gradients(self, views: Views, rows: Rows, lags: Array) -> Array:
        """Return ``(rows, spans, predictors)``: a target's derivatives by the features."""
        features = views.features[rows]
        # The slope of the change of units, for each filtering member and row.
        outer = self.members(views, rows, lags)[1:, 0]
        outer = self.shares[1:, None] * (
            outer if self.transform.log[0] else 0 * outer + self.periods
        )
        total = (outer.T @ self.loadings).reshape(features.shape)
        for k, (gram, spread) in enumerate(zip(views.grams, self.weights, strict=True)):
            old, new = gram.x[self.rows], features[:, k]
            for kernel, sigma, weights in zip(
                gram.kernels, views.sigmas[k], spread, strict=True
            ):
                pull = kernel(new, old) * (outer.T @ weights) / sigma**2
                total[:, k] += pull @ old - pull.sum(axis=1, keepdims=True) * new
        return total


def _regressors(transform: Transform) -> Array:
    """Return ``(targets, regressors, lags)``: four lags, or four changes and the level."""
    lags = np.eye(LAGS + 1)
    changes = np.vstack([lags[:-1] - lags[1:], lags[0]])
    maps = np.where(transform.diff[:, None, None], changes, lags)
    maps[~transform.diff, -1] = 0
    return maps


def _autoregression(
    targets: Targets, horizon: int, held: Pairs | None
) -> tuple[Array, Array]:
    """Iterate an AR in levels. For a differenced series, average it with one in changes."""
    transform = targets.transform
    levels, changes = (p if held is None else apart(p, held) for p in targets.one_step)
    require_pairs(changes, 3 * LAGS)
    steps = combination.step_weights(horizon, targets.aggregate and "mean", targets.delay)
    intercept, slopes = iterated(levels, steps)
    slopes = np.pad(slopes, ((0, 0), (0, 1)))
    if (diff := transform.diff).any():
        some = replace(changes, y=changes.y[diff], lags=changes.lags[diff])
        drift, on_changes = iterated(some, steps[::-1].cumsum()[::-1])
        on_levels = np.diff(on_changes, prepend=-1, append=0)
        intercept[diff] = (intercept[diff] + drift) / 2
        slopes[diff] = (slopes[diff] + on_levels) / 2
    return intercept, slopes


def _with_neighbours(y: Array, reach: int) -> Array:
    """Average a target with those of nearby horizons, which share its signal."""
    weights = reach + 1.0 - np.abs(np.arange(-reach, reach + 1))
    padded = np.pad(y, ((0, 0), (reach, reach)), "symmetric")
    return sliding_window_view(padded, len(weights), axis=1) @ (weights / weights.sum())


def fit_auto(
    views: Views, targets: Targets, pairs: Pairs, held: Pairs | None = None
) -> AutoFit:
    """Fit all members, using nothing near the pairs that are `held` out."""
    require_pairs(pairs, 3 * LAGS)
    transform = targets.transform
    periods = pairs.horizon if targets.aggregate == "sum" else 1
    ar_intercept, ar_slopes = _autoregression(targets, pairs.horizon, held)

    lags, maps = transform.levels(pairs.lags), _regressors(transform)
    base = np.outer(transform.diff, np.eye(LAGS + 1)[0])
    change = transform.levels(pairs.y / periods) - base[:, :1] * lags[:, 0]
    rest, lag_intercept, lag_slopes = remove_lags(
        replace(pairs, y=change, lags=maps @ lags)
    )
    y = clip_targets(np.vstack([change, rest.y]))
    if targets.aggregate is None:
        plain = np.flatnonzero(~transform.diff)
        y[plain] = _with_neighbours(y[plain], pairs.horizon - 1)

    level, loadings = relevant_filters(
        multiply.take(views.flat, pairs.rows), y, _FACTORS, _RELEVANCE
    )
    gaussian = [
        average_filters(gram.product(pairs.rows), y, _FACTORS) for gram in views.grams
    ]
    levels, weights = map(np.array, zip(*gaussian, strict=True))
    level += _GAUSSIAN_SHARE * (levels.mean(axis=0) - level)
    alone, after_lags = level.reshape(2, -1)
    return AutoFit(
        rows=pairs.rows,
        transform=transform,
        periods=periods,
        shares=np.array(_SHARES),
        intercepts=np.array([ar_intercept, alone, after_lags + lag_intercept]),
        slopes=np.array([ar_slopes, base, base + (lag_slopes[:, None] @ maps)[:, 0]]),
        loadings=loadings * (1 - _GAUSSIAN_SHARE),
        weights=weights * (_GAUSSIAN_SHARE / len(weights)),
    )
