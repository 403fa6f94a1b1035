"""Testing that a serially dependent series has a mean of zero."""

import numpy as np

from k3prf._runtime.types import Array


def cosine_waves(series: Array, horizon: int) -> Array:
    """Project ``(..., dates)`` on a constant and on the B slowest cosines.

    With a zero mean, the projections are about independent and alike, whatever the
    serial dependence (Lazarus, Lewis, Stock and Watson 2018).
    """
    n = series.shape[-1]
    # B is their 0.4 n^(2/3), but no half wave may be shorter than two horizons.
    count = max(1, int(min(0.4 * n ** (2 / 3), n / (2 * horizon))))
    # Column j is cos(π j (t + 1/2) / n), so column 0 is the constant.
    basis = np.cos(np.pi * np.outer(np.arange(n) + 0.5, np.arange(count + 1)) / n)
    basis /= np.linalg.norm(basis, axis=0)
    return series @ basis


def mean_test(differences: Array, horizon: int) -> tuple[float, float]:
    """Return the t statistic of a mean, and the chance of a larger one."""
    from scipy.special import stdtr  # slow to import

    if len(differences) <= 2 * horizon or np.ptp(differences) == 0:
        return np.nan, np.nan
    waves = cosine_waves(differences, horizon)
    scaled_mean = waves[0]  # √n times the mean
    cosines = waves[1:]
    long_run_variance = np.mean(cosines**2)
    statistic = scaled_mean / np.sqrt(long_run_variance)
    return statistic, stdtr(len(cosines), -statistic)
