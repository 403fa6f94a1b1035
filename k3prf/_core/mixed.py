"""The filter at mixed frequencies, and the combination that nowcasts best.

A period's features are a weighted sum of its rows' features. So the filter runs as ever,
on the kernel matrix A K A′, where A holds those weights.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from k3prf._core.auto import relevant_filters
from k3prf._core.combination import robust_range
from k3prf._core.direct import DirectFit, fit_direct, require_valid
from k3prf._core.filter import paper_scaling
from k3prf._core.gram import Gram
from k3prf._core.pairs import Pairs
from k3prf._runtime.types import Array, Rows
from k3prf.kernels import Kernel

AGGREGATIONS = ("growth", "mean", "last")
_LIMIT = 4
_OUTLIER = 6
_SAMPLES = (None, 120, 80, 50)  # the latest periods that each group of filters learns from
_POWERS = (1, 2)


def row_weights(ratio: int, aggregation: str) -> Array:
    """Return the weights of the rows up to a period's last, oldest first."""
    flat = np.full(ratio, 1 / ratio)
    if aggregation == "last":
        return np.ones(1)
    # The growth of a mean is a mean of growth rates over a period, each itself a sum.
    return np.convolve(flat, np.ones(ratio)) if aggregation == "growth" else flat


def limited(z: Array) -> Array:
    """Cut one series' outlier, but not a shock that much of its row shares."""
    reach = _LIMIT * np.quantile(np.abs(z), 0.75, axis=-1, keepdims=True).clip(1)
    return z.clip(-reach, reach)


@dataclass(frozen=True)
class Sample:
    """Completed rows, and how they add up to the periods of the target."""

    x: Array
    ends: Rows  # the last row of each period
    weights: Array

    @cached_property
    def spread(self) -> Array:
        """A: ``(periods, rows)``."""
        out = np.zeros((len(self.ends), len(self.x)))
        places = self.ends[:, None] + np.arange(1 - len(self.weights), 1)
        np.put_along_axis(out, places, self.weights, axis=1)
        return out

    @cached_property
    def aggregated(self) -> Array:
        return self.spread @ limited(self.x)


class PeriodGram(Gram):
    """The matrices A K A′."""

    def __init__(self, sample: Sample, kernels: Sequence[Kernel]) -> None:
        super().__init__(sample.spread @ sample.x, kernels)
        self.sample, self.held = sample, True

    @cached_property
    def matrices(self) -> Array:
        x, a = self.sample.x, self.sample.spread
        rows = Gram(x, self.kernels)
        if rows.linear:
            return self.kernels[0].base(self.x, self.x)[None]
        return rows.product(np.arange(len(x)))(a) @ a.T


@dataclass(frozen=True)
class MixedFilter:
    """One filter, which nowcasts ``intercept + Σ weights · k(rows, x)`` of each row."""

    kernel: Kernel
    fit: DirectFit

    @classmethod
    def estimate(
        cls, gram: PeriodGram, pairs: Pairs, counts: tuple[int, ...], strict: bool
    ) -> MixedFilter:
        fit = fit_direct(gram, pairs, counts, "halves")
        return cls(gram.kernels[fit.choice[0]], require_valid(fit) if strict else fit)

    def _of_rows(self, sample: Sample, on_periods: Array, rows: Array) -> Array:
        product = Gram(sample.x, [self.kernel]).product(np.arange(len(sample.x)), rows)
        return product(on_periods @ sample.spread[self.fit.rows])[0]

    def predict(self, sample: Sample, windows: Array) -> Array:
        parts = self._of_rows(
            sample, self.fit.weights, windows.reshape(-1, windows.shape[-1])
        )
        return self.fit.intercept + parts.reshape(windows.shape[:2]) @ sample.weights

    def scaling(self) -> tuple[Array, Array]:
        return paper_scaling(
            self.fit.proxies[:, 0], self.fit.products[:, 0], self.fit.weights[0]
        )

    def factors(self, sample: Sample) -> Array:
        """Return pass 2 of every row: ``(rows, factors)``."""
        return (
            self.scaling()[0] @ self._of_rows(sample, self.fit.proxies[:, 0], sample.x)
        ).T


@dataclass(frozen=True)
class MixedCombination:
    """A mean of linear filters on predictors scaled by relevance, over several samples."""

    level: float
    slopes: Array

    @classmethod
    def estimate(cls, sample: Sample, pairs: Pairs) -> MixedCombination:
        # A collapse would decide every correlation, so it is not learnt from.
        low, high = robust_range(pairs.y, _OUTLIER, 4)
        usual = ((low <= pairs.y) & (pairs.y <= high))[0]
        x, y = sample.aggregated[pairs.rows[usual]], pairs.y[:, usual]
        found = []
        for n in {min(size or len(x), len(x)) for size in _SAMPLES}:
            # Before a series starts it is zero, which must not pass for a small variance.
            started = (x[-n:] != 0).mean(axis=0).clip(1 / n)
            scale = (x[-n:].std(axis=0) / np.sqrt(started)).clip(0.05)
            counts = (2, 3) if n > 60 else (1, 2, 3) if n > 30 else (1, 2)
            for power in _POWERS:
                level, slopes = relevant_filters(x[-n:] / scale, y[:, -n:], counts, power)
                found.append(np.r_[level, slopes[0] / scale])
        mean = np.mean(found, axis=0)
        return cls(float(mean[0]), mean[1:])

    def predict(self, sample: Sample, windows: Array) -> Array:
        return self.level + limited(windows) @ self.slopes @ sample.weights


def attribute(predict: Callable[[Array], Array], before: Array, after: Array) -> Array:
    """Split the change in a nowcast between two windows among the series.

    Series change one at a time, in both orders. The parts sum to the whole.
    """
    moved = np.flatnonzero((before != after).any(axis=0))
    parts = np.zeros(before.shape[1])
    for order in (moved, moved[::-1]):
        done = np.zeros((len(order) + 1, 1, before.shape[1]), bool)
        done[:, 0, order] = np.tri(len(order) + 1, len(order), -1, bool)
        parts[order] += np.diff(predict(np.where(done, after, before))) / 2
    return parts
