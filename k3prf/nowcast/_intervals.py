"""The distribution around a nowcast: Student's t, with a scale that follows the times.

The latest errors count most. They tell today's volatility, and their targets have been
revised least, so they are the nearest thing to errors against a first release.
"""

from dataclasses import dataclass

import numpy as np

from k3prf._base.prediction import SHAPES
from k3prf._core.distribution import Distribution
from k3prf._core.robust import robust_range
from k3prf._runtime.types import Array

_DEGREES = 4  # of freedom
_DISCOUNT = 0.8  # an error's weight, over that of the next
_EFFECTIVE_COUNT = (1 + _DISCOUNT) / (1 - _DISCOUNT)  # (Σw)² / Σw²
_ITERATIONS = 200


@dataclass(frozen=True)
class Student(Distribution):
    """The outcome is the forecast plus `scale` times a draw from Student's t."""

    scale: Array  # (targets, origins)
    degrees: float

    def quantile(self, q: float) -> Array:
        from scipy.special import stdtrit  # slow to import

        return self.centre + self.scale * stdtrit(self.degrees, q)

    def cdf(self, values: Array) -> Array:
        from scipy.special import stdtr

        return stdtr(self.degrees, (values - self.centre) / self.scale.clip(1e-100))

    def deviation(self) -> Array:
        return self.scale * np.sqrt(self.degrees / (self.degrees - 2))


SHAPES["student"] = Student


def _recent_scale(errors: Array) -> float:
    """Return the scale of Student's t that maximizes the discounted likelihood."""
    ages = np.arange(len(errors))[::-1]
    weights = _DISCOUNT**ages
    weights /= weights.sum()
    squares = errors**2
    variance = weights @ squares
    for _ in range(_ITERATIONS):
        if variance == 0:
            break
        # The EM step. No square counts for more than (degrees + 1) variances, so a
        # collapse fades fast.
        bounded = (_DEGREES + 1) * variance * (squares / (_DEGREES * variance + squares))
        variance = weights @ bounded
    return float(np.sqrt(variance))


def _stretch(nowcasts: Array, usual: float, target: Array) -> Array:
    """Return √(1 + z² / n), by which a regression's interval grows away from its data."""
    low, high = robust_range(target, width=1, floor=4)
    deviation = (high - low) / 2
    z = (nowcasts - usual) / deviation
    return np.sqrt(1 + z**2 / _EFFECTIVE_COUNT)


def around(nowcast: float, errors: Array, target: Array) -> Student:
    """Return the outcome's distribution, from held-out errors in `target`'s last values."""
    held_out = target[-len(errors) :] - errors
    usual = float(np.median(held_out))
    # An error made far from the usual nowcast says less about ordinary times.
    ordinary_errors = errors / _stretch(held_out, usual, target)
    centre = np.array([[nowcast]])
    scale = _recent_scale(ordinary_errors) * _stretch(centre, usual, target)
    return Student(centre, errors[None], scale, _DEGREES)
