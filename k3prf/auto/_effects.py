"""The derivatives of one target's forecast."""

from itertools import cycle
from typing import cast

import numpy as np

from k3prf._core.estimator import Workspace
from k3prf._core.sample import Origins, Predictors
from k3prf._runtime.types import Array
from k3prf.auto._estimator import AutoEstimator, AutoFit
from k3prf.auto._features import RememberedRows
from k3prf.auto._targets import TargetsInUnits
from k3prf.kernels import Gaussian


def by_features(fit: AutoFit, workspace: Workspace, origins: Origins) -> Array:
    """Return ``(origins, spans, predictors)``."""
    # A member is periods × exp(f) under logs, and periods × f otherwise. The first has no
    # filter, so these are the slopes of the forecast in the other two members' f.
    filtering = AutoEstimator().member_forecasts(fit, workspace, origins)[1:, 0]
    choices = cast(TargetsInUnits, origins.targets).choices
    in_units = (
        filtering if choices.transform.log[0] else np.full_like(filtering, fit.periods)
    )
    in_units = np.where(filtering > choices.floor[0], in_units, 0)
    outer = (fit.members.shares[1:, None] * in_units).T

    gradients = (outer @ fit.loadings).reshape(origins.x.shape)
    sigmas = cast(RememberedRows, workspace.basis).sigmas
    for span, gram in enumerate(workspace.grams):
        new = origins.x[:, span]
        # The bandwidths of a sum of kernels share their weights.
        by_bandwidth = [gram.expansion(fit.rows, weights) for weights in fit.weights[span]]
        for sigma, (old, weights) in zip(sigmas[span], cycle(by_bandwidth)):
            # d/dx Σ_i w_i k(x_i, x) = Σ_i w_i k(x_i, x) (x_i − x) / σ²
            pull = (outer @ weights) * Gaussian(float(sigma))(new, old) / sigma**2
            gradients[:, span] += pull @ old - pull.sum(axis=1, keepdims=True) * new
    return gradients


def by_predictors(
    fit: AutoFit,
    workspace: Workspace,
    origins: Origins,
    predictors: Predictors,
    standardized: bool,
) -> Array:
    """Return ``(origins, predictors)``, with the earlier rows held fixed."""
    memory = cast(RememberedRows, workspace.basis).memory
    through_memory = memory.slopes(predictors)[origins.rows]
    per_deviation = (by_features(fit, workspace, origins) * through_memory).sum(axis=1)

    effects = np.zeros((len(origins.x), predictors.raw.shape[1]))
    if standardized:
        effects[:, memory.scaler.keep] = per_deviation
        return effects
    effects[:, memory.scaler.keep] = per_deviation / memory.scaler.scale
    # d log x = dx / x
    return effects / np.where(memory.transform.log, predictors.x[origins.rows], 1)
