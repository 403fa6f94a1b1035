"""Filling, selecting and scaling predictors."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from k3prf._runtime.types import Array, Mask
from k3prf._runtime.wording import option

MISSING = ("raise", "drop", "drop_columns", "impute")


def has_gaps(values: Array) -> bool:
    """Whether any value is NaN; one product is far faster than a mask."""
    return math.isnan(np.vdot(values, values))


def is_constant(values: Array, axis: int) -> Mask:
    """Whether values vary by no more than rounding; also true if all are missing."""
    high = np.fmax.reduce(values, axis)
    low = np.fmin.reduce(values, axis)
    return ~(high - low > 1e-15 * np.abs(high))


def _standard_deviations(x: Array, mean: Array, with_gaps: bool) -> Array:
    """Return each column's standard deviation, with its gaps filled by the mean."""
    # Σ (x - mean)² = Σ x² - n mean² needs no copy of x, and loses at most a digit.
    squares = np.einsum("ij,ij->j", x, x)
    level = len(x) * mean**2
    if (level < 0.9 * squares).all():
        squares -= level
    else:
        # Columns far from zero, or with gaps, need a centred copy.
        centred = x - mean
        if with_gaps:
            np.nan_to_num(centred, copy=False)
        squares = np.einsum("ij,ij->j", centred, centred)
    return np.sqrt(squares / (len(x) - 1))


@dataclass(frozen=True)
class Scaler:
    """What is learnt from the rows known at an origin, to apply to any row."""

    keep: Mask
    constant: Mask  # the columns left out for having no variation
    mean: Array
    scale: Array | None
    impute: bool

    @classmethod
    def learn(cls, x: Array, missing: str, standardize: bool) -> Scaler:
        wanted: Any = np.ones(x.shape[1], bool)
        gaps = has_gaps(x)
        if gaps and missing == "drop_columns":
            wanted = ~np.isnan(x).any(axis=0)
        elif gaps and missing == "drop":
            x = x[~np.isnan(x).any(axis=1)]
        if len(x) < 2:
            raise ValueError(
                f"Too few rows: {len(x)} of the predictors' rows are complete. Give "
                f"more data, or use {option('missing', 'impute')}."
            )
        # Only a column whose ends are alike, or missing, can be constant.
        constant = wanted & ~(np.abs(x[0] - x[-1]) > 1e-14 * np.abs(x[0]))
        if constant.any():
            constant[constant] = is_constant(x[:, constant], axis=0)
        keep = wanted & ~constant
        if not keep.any():
            raise ValueError(
                "No predictor is left: each is constant or has gaps. Give predictors "
                f"that vary, and use {option('missing', 'impute')} to keep those with gaps."
            )
        if not keep.all():
            x = x[:, keep]
        with_gaps = gaps and missing == "impute"
        # A product with ones is faster than a mean down the rows.
        mean = np.nanmean(x, axis=0) if with_gaps else np.ones(len(x)) @ x / len(x)
        scale = _standard_deviations(x, mean, with_gaps) if standardize else None
        return cls(keep, constant, mean, scale, missing == "impute")

    def apply(self, x: Array) -> tuple[Array, Mask]:
        """Return the kept columns `x` filled and scaled, and which rows are usable.

        Unusable rows are filled too, so that positions stay dates.
        """
        usable: Any = np.ones(len(x), bool)
        if has_gaps(x):
            gaps = np.isnan(x)
            usable = ~(gaps.all(axis=1) if self.impute else gaps.any(axis=1))
            x = np.where(gaps, self.mean, x)
        if self.scale is not None:
            x = x - self.mean
            x *= 1 / self.scale
        return x, usable

    def select(self, x: Array) -> Array:
        """Return the kept columns."""
        return x if self.keep.all() else x.compress(self.keep, axis=1)
