"""Predictors with a memory: each row beside exponential averages of the rows up to it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from k3prf._core.estimator import Basis
from k3prf._core.gram import Gram
from k3prf._core.persistence import SMOOTH
from k3prf._core.sample import Predictors
from k3prf._core.scaling import Scaler
from k3prf._runtime.types import Array
from k3prf.auto._transform import Transform, choose_transform
from k3prf.kernels import Gaussian

_SPANS = (1, 4, 12)  # a span of 1 is the row itself
_LIMIT = 2.5  # standard deviations
_GAUSSIAN_SPANS = 2  # the first spans get Gaussian filters, each its own
_BANDWIDTHS = (0.35, 0.7, 1.4)  # times the median distance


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


@dataclass(frozen=True)
class Memory:
    """What is learnt from the rows known at an origin, to apply to any run of rows."""

    transform: Transform
    scaler: Scaler
    spans: Array
    limit: float
    means: Array  # (spans, predictors): of the averages
    scales: Array  # the same

    @classmethod
    def learn(cls, predictors: Predictors) -> Memory:
        raw, usable = predictors.raw, predictors.usable
        transform = choose_transform(raw.T, SMOOTH)
        stationary = transform.changes(raw.T).T
        scaler = Scaler.learn(stationary[usable], "impute", standardize=True)

        shape = (len(_SPANS), scaler.keep.sum())
        spans = np.array(_SPANS, float)
        unscaled = cls(transform, scaler, spans, _LIMIT, np.zeros(shape), np.ones(shape))
        averages = unscaled.averages(raw)[usable]
        means = averages.mean(axis=0)
        scales = averages.std(axis=0).clip(1e-12)
        means[0], scales[0] = 0, 1  # the row itself is standardized already
        return replace(unscaled, means=means, scales=scales)

    def standardized(self, raw: Array) -> Array:
        stationary = self.transform.changes(raw.T).T
        return self.scaler.apply(self.scaler.select(stationary))[0]

    def averages(self, raw: Array) -> Array:
        x = self.standardized(raw).clip(-self.limit, self.limit)
        for_each_span = np.repeat(x[:, None], len(self.spans), axis=1)
        return exponential_average(for_each_span, self.spans[:, None])

    def features(self, raw: Array) -> Array:
        """Return ``(rows, spans, predictors)``; a row depends on no later one."""
        scaled = (self.averages(raw) - self.means) / self.scales
        return scaled.clip(-self.limit, self.limit)

    def slopes(self, raw: Array) -> Array:
        """Return each feature's derivative by its own row's standardized predictor."""
        unclipped = np.abs(self.features(raw)) < self.limit
        unclipped &= (np.abs(self.standardized(raw)) < self.limit)[:, None]
        share_of_own_row = 2 / (self.spans[:, None] + 1)
        return unclipped * (share_of_own_row / self.scales)


@dataclass(frozen=True)
class RememberedRows(Basis):
    """The features of `Memory`, and Gaussian kernels on each of its first spans."""

    memory: Memory
    sigmas: Array  # (spans, kernels)

    @classmethod
    def learn(cls, predictors: Predictors) -> RememberedRows:
        memory = Memory.learn(predictors)
        known = memory.features(predictors.raw)[predictors.usable]
        spans = range(min(_GAUSSIAN_SPANS, len(memory.spans)))
        medians = [Gaussian().median_distance(known[:, span]) for span in spans]
        return cls(memory, np.outer(medians, _BANDWIDTHS))

    def features(self, predictors: Predictors) -> Array:
        return self.memory.features(predictors.raw)

    def grams(self, features: Array, reused: bool) -> list[Gram]:
        grams = []
        for span, sigmas in enumerate(self.sigmas.tolist()):
            x = np.ascontiguousarray(features[:, span])
            grams.append(Gram(x, [Gaussian(sigma) for sigma in sigmas], reused=True))
        return grams


def side_by_side(features: Array) -> Array:
    """Return ``(rows, spans × predictors)``, which is what the linear filters see."""
    return features.reshape(len(features), -1)
