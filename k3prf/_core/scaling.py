"""Filling, selecting and scaling predictors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from k3prf._runtime.types import Array, Mask

MISSING = ("raise", "drop", "drop_columns", "impute")


def is_constant(values: Array, axis: int) -> Mask:
    """Whether values vary by no more than rounding; also true if all are missing."""
    high, low = np.fmax.reduce(values, axis), np.fmin.reduce(values, axis)
    return ~(high - low > 1e-15 * np.abs(high))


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
        gaps = np.isnan(x)
        wanted: Any = np.ones(x.shape[1], bool)
        if missing == "drop_columns":
            wanted = ~gaps.any(axis=0)
        elif missing == "drop":
            x = x[~gaps.any(axis=1)]
        if len(x) < 2:
            raise ValueError(
                f"Too few rows: {len(x)} of the predictors' rows are complete. Give "
                'more data, or use missing="impute".'
            )
        constant = wanted & is_constant(x, axis=0)
        keep = wanted & ~constant
        if not keep.any():
            raise ValueError(
                "No predictor is left: each is constant or has gaps. Give predictors "
                'that vary, and use missing="impute" to keep those with gaps.'
            )
        x = x if keep.all() else x[:, keep]
        fill = missing == "impute" and bool(gaps.any())
        mean = np.nanmean(x, axis=0) if fill else x.mean(axis=0)
        scale = None
        if standardize:
            centred = np.nan_to_num(x - mean, copy=False) if fill else x - mean
            scale = np.sqrt(np.einsum("ij,ij->j", centred, centred) / (len(x) - 1))
        return cls(keep, constant, mean, scale, missing == "impute")

    def apply(self, x: Array) -> tuple[Array, Mask]:
        """Return the kept columns `x` filled and scaled, and which rows are usable.

        Unusable rows are filled too, so that positions stay dates.
        """
        gaps = np.isnan(x)
        usable: Any = np.ones(len(x), bool)
        if gaps.any():
            usable = ~(gaps.all(axis=1) if self.impute else gaps.any(axis=1))
            x = np.where(gaps, self.mean, x)
        if self.scale is not None:
            x = x - self.mean
            x /= self.scale
        return x, usable

    def select(self, x: Array) -> Array:
        """Return the kept columns."""
        return x if self.keep.all() else x.compress(self.keep, axis=1)
