"""The test economy: a panel of three factors, of which f matters and g confounds."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter


def persistent(rng, rho, *shape):
    shocks = rng.standard_normal((shape[0] + 100, *shape[1:]))
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], shocks, axis=0)[100:]


def overlapping_noise(rng, T, h):
    return sliding_window_view(rng.standard_normal(T + h - 1), h).sum(axis=1) / np.sqrt(h)


def economy(rng, T, M=100, loadings=None):
    """Return f, g and the predictors. Each AR(1) has variance 1."""
    factors = persistent(rng, 0.6, T, 3)
    if loadings is None:
        loadings = rng.standard_normal((3, M))
    return factors[:, 0], factors[:, 1], factors @ loadings + persistent(rng, 0.3, T, M)
