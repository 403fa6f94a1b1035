"""The filters of all steps and samples, as the targets of one fit."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from k3prf._core import multiply
from k3prf._core.averages import FilterMean, relevant_filters
from k3prf._core.estimator import Workspace
from k3prf._core.gram import Product
from k3prf._runtime.types import Array, Rows
from k3prf.auto._features import side_by_side
from k3prf.auto._steps import Step

_GAUSSIAN_SHARE = 1 / 3  # the rest is linear
_RELEVANCE = 3  # predictors are scaled by this power of their correlation with the target
_FACTORS = (1, 2, 2)  # two factors count twice


class Filters(NamedTuple):
    """One step's filters. Each array begins ``(samples, 2, targets)``."""

    levels: Array
    own_slopes: Array
    loadings: Array  # on the features
    weights: Array  # on the pairs' Gaussian kernels
    fitted: Array  # at every pair, learnt from or not


def _sum_of_kernels(workspace: Workspace, rows: Rows) -> Product:
    products = [gram.product(rows) for gram in workspace.grams]

    def way(weights: Array, _: slice) -> Array:
        first, *others = (product(weights) for product in products)
        return sum(others, first)

    return Product(way, lambda: np.ones(1))


def fit_filters(workspace: Workspace, steps: Sequence[Step]) -> list[Filters]:
    rows = np.unique(np.concatenate([step.pairs.rows for step in steps]))
    places = [rows.searchsorted(step.pairs.rows) for step in steps]
    ends = np.cumsum([0, *(step.clipped[..., 0].size for step in steps)])
    parts = [slice(start, stop) for start, stop in pairwise(ends)]

    # A row that a step has no pair for gets no weight.
    y, own, row_weights = np.zeros((3, ends[-1], len(rows)))
    for step, part, at in zip(steps, parts, places, strict=True):
        y[part, at] = step.to_explain().reshape(-1, len(at))
        own[part, at] = step.own_past().reshape(-1, len(at))
        row_weights[part, at] = step.row_weights().reshape(-1, len(at))

    x = side_by_side(multiply.take(workspace.x, rows))
    linear = relevant_filters(x, y, _FACTORS, _RELEVANCE, row_weights, own)
    gaussian = FilterMean(_sum_of_kernels(workspace, rows), y, _FACTORS, row_weights)

    linear_share = 1 - _GAUSSIAN_SHARE
    levels = linear_share * linear.level + _GAUSSIAN_SHARE * gaussian.level
    fitted = linear_share * linear.fitted + _GAUSSIAN_SHARE * gaussian.fitted()
    found = []
    for step, part, at in zip(steps, parts, places, strict=True):
        shape = step.clipped.shape[:-1]
        own_fit = fitted[part, at].reshape(*shape, -1)
        bias = step.bias(own_fit)
        filters = Filters(
            levels=levels[part].reshape(shape) + bias,
            own_slopes=linear_share * linear.own_slope[part].reshape(shape),
            loadings=linear_share * linear.slopes[part].reshape(*shape, -1),
            weights=_GAUSSIAN_SHARE * gaussian.weights[0][part, at].reshape(*shape, -1),
            fitted=own_fit + bias[..., None],
        )
        found.append(filters)
    return found
