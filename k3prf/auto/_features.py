"""Predictors with a memory: each row beside exponential averages of the rows up to it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from k3prf._core import seasons
from k3prf._core.estimator import Basis
from k3prf._core.gram import Gram
from k3prf._core.landmarks import Landmarks
from k3prf._core.persistence import SMOOTH
from k3prf._core.sample import Predictors
from k3prf._core.scaling import Scaler
from k3prf._runtime.types import Array, Rows
from k3prf.auto._transform import Transform, choose_transform
from k3prf.kernels import Gaussian, Kernel

_SPANS = (1, 4, 12)  # a span of 1 is the row itself
_LIMIT = 2.5  # standard deviations
_GAUSSIAN_SPANS = 2  # the first spans get Gaussian filters, each its own
_BANDWIDTHS = (0.35, 0.7, 1.4)  # times the median distance
_EXACT_ROWS = 3000
_LANDMARKS = 500


def exponential_average(rows: Array, span: float | Array, start: float = 0) -> Array:
    """Return m_t = (1 − a) m_{t−1} + a x_t, with a = 2 / (span + 1); a gap keeps m."""
    share = 2 / (span + 1) * ~np.isnan(rows)
    kept = 1 - share
    added = share * np.nan_to_num(rows)
    averages = np.empty_like(rows)
    average: float | Array = start
    for t in range(len(rows)):
        average = kept[t] * average + added[t]
        averages[t] = average
    return averages


def _averages(x: Array, spans: Array) -> Array:
    """Return `exponential_average` for each span, from rows without gaps."""
    share = 2 / (spans[:, None] + 1)
    averages = x[:, None] * share
    kept = 1 - share
    for t in range(1, len(x)):
        averages[t] += kept * averages[t - 1]
    return averages


def _transform_and_seasons(predictors: Predictors) -> tuple[Transform, Array]:
    series, calendar = predictors.raw.T, predictors.calendar
    seasonal = seasons.has_season(series, calendar)
    gains = seasons.gains_beside_noise(series, calendar, seasonal)
    adjusted = seasons.adjusted(series, calendar, gains)
    return choose_transform(adjusted, SMOOTH, series), gains


def _stationary(predictors: Predictors, transform: Transform, gains: Array) -> Array:
    """Take any logs, and then the season out of them or out of their changes."""
    levels = transform.levels(predictors.raw.T)
    return seasons.adjusted(levels, predictors.calendar, gains, transform.diff).T


@dataclass(frozen=True)
class Memory:
    """What is learnt from the rows known at an origin, to apply to any run of rows."""

    transform: Transform
    gains: Array  # how fast each predictor's season drifts; 0 for no season
    scaler: Scaler
    spans: Array
    limit: float
    means: Array  # (spans, predictors): of the averages
    scales: Array  # the same

    @classmethod
    def learn(cls, predictors: Predictors) -> Memory:
        transform, gains = _transform_and_seasons(predictors)
        stationary = _stationary(predictors, transform, gains)
        scaler = Scaler.learn(stationary[predictors.usable], "impute", standardize=True)

        spans = np.array(_SPANS, float)
        x = scaler.apply(scaler.select(stationary))[0]
        averages = _averages(x.clip(-_LIMIT, _LIMIT), spans)[predictors.usable]
        means = averages.mean(axis=0)
        scales = averages.std(axis=0).clip(1e-12)
        means[0], scales[0] = 0, 1  # the row itself is standardized already
        return cls(transform, gains, scaler, spans, _LIMIT, means, scales)

    def with_gaps(self, predictors: Predictors) -> Array:
        """Return the predictors stationary and standardized, and NaN where they lack."""
        stationary = self.scaler.select(_stationary(predictors, self.transform, self.gains))
        return np.where(np.isnan(stationary), np.nan, self.scaler.apply(stationary)[0])

    def standardized(self, predictors: Predictors) -> Array:
        stationary = _stationary(predictors, self.transform, self.gains)
        return self.scaler.apply(self.scaler.select(stationary))[0]

    def features(self, predictors: Predictors) -> Array:
        return self.remembered(self.standardized(predictors))

    def remembered(self, standardized: Array) -> Array:
        """Return ``(rows, spans, predictors)``; a row depends on no later one."""
        x = standardized.clip(-self.limit, self.limit)
        features = _averages(x, self.spans)
        features -= self.means
        features /= self.scales
        return features.clip(-self.limit, self.limit, out=features)

    def slopes(self, predictors: Predictors) -> Array:
        """Return each feature's derivative by its own row's standardized predictor."""
        unclipped = np.abs(self.features(predictors)) < self.limit
        unclipped &= (np.abs(self.standardized(predictors)) < self.limit)[:, None]
        share_of_own_row = 2 / (self.spans[:, None] + 1)
        return unclipped * (share_of_own_row / self.scales)


@dataclass(frozen=True)
class GaussianSum(Kernel):
    """The sum of Gaussian kernels with the bandwidths σ, σ / 2 and σ / 4."""

    sigma: float

    def base(self, a: Array, b: Array) -> Array:
        return Gaussian().base(a, b)

    def finish(self, base: Array, out: Array) -> Array:
        widest = np.exp(base / (-2 * self.sigma**2))
        # Halving σ raises the kernel to the fourth power.
        middle = np.square(np.square(widest))
        return np.add(widest + middle, np.square(np.square(middle)), out=out)


@dataclass(frozen=True)
class RememberedRows(Basis):
    """The features of `Memory`, and Gaussian kernels on each of its first spans."""

    memory: Memory
    sigmas: Array  # (spans, bandwidths), rising

    @classmethod
    def learn(cls, predictors: Predictors) -> RememberedRows:
        memory = Memory.learn(predictors)
        known = memory.features(predictors)[predictors.usable, :_GAUSSIAN_SPANS]
        medians = [Gaussian().median_distance(rows) for rows in known.swapaxes(0, 1)]
        return cls(memory, np.outer(medians, _BANDWIDTHS))

    def features(self, predictors: Predictors) -> Array:
        return self.memory.features(predictors)

    def landmarks(self, n_rows: int) -> Rows | None:
        """Return evenly spaced rows that stand for the kernels of a long sample."""
        if n_rows <= _EXACT_ROWS:
            return None
        return np.linspace(0, n_rows - 1, _LANDMARKS).astype(np.intp)

    def kernels(self, span: int) -> list[Kernel]:
        return [GaussianSum(float(self.sigmas[span, -1]))]

    def grams(self, features: Array, reused: bool) -> list[Gram]:
        landmarks = self.landmarks(len(features))
        grams = []
        for span in range(len(self.sigmas)):
            x = np.ascontiguousarray(features[:, span])
            if landmarks is None:
                grams.append(Gram(x, self.kernels(span), reused=True))
            else:
                grams.append(Landmarks(x, self.kernels(span), landmarks))
        return grams


def side_by_side(features: Array) -> Array:
    """Return ``(rows, spans × predictors)``, which is what the linear filters see."""
    return features.reshape(len(features), -1)
