"""Means of filters, which need no tuning."""

from collections.abc import Sequence

import numpy as np

from k3prf._core import multiply
from k3prf._core.filter import run_filter
from k3prf._core.gram import Product
from k3prf._runtime.types import Array


def average_filters(
    product: Product, y: Array, counts: Sequence[int]
) -> tuple[Array, Array]:
    """Average filters over the kernels, and over the numbers of factors in `counts`.

    The mean forecasts ``level + Σ_kernels weights · k(X, x)``. Return the level,
    ``(targets,)``, and the weights, ``(kernels, targets, rows)``.
    """
    regression = run_filter(product, y, None, max(counts)).regression
    by_count = {count: regression.coefficients(count) for count in set(counts)}
    levels = np.mean([by_count[count][0] for count in counts], axis=0)
    weights = np.mean([by_count[count][1] for count in counts], axis=0)
    n_kernels = len(levels)
    return levels.mean(axis=0), weights / n_kernels


def relevant_filters(
    x: Array, y: Array, counts: Sequence[int], power: int
) -> tuple[Array, Array]:
    """Average linear filters in which predictor j is scaled by |corr(x_j, y)|^power.

    The mean forecasts ``level + slopes · x``. Return the level, ``(targets,)``, and the
    slopes, ``(targets, predictors)``.
    """
    means = x.mean(axis=0)
    centred = x - means
    sizes = np.linalg.norm(centred, axis=0)
    # Squared correlations, up to a factor for each target; none for a constant predictor.
    squared = np.square(y @ centred / np.where(sizes > 1e-9, sizes, np.inf))
    squared /= squared.max(axis=1, keepdims=True).clip(1e-300)

    # Scaling x_j by r_j gives the kernel Σ_j r_j² a_j b_j.
    relevance = np.ones_like(squared)
    for _ in range(power):  # far faster than ** for a small power
        relevance *= squared
    product = Product(multiply.weighted(centred, relevance), lambda: np.ones(1))
    level, weights = average_filters(product, y, counts)
    slopes = weights[0] @ centred * relevance
    return level - slopes @ means, slopes
