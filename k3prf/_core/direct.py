"""A direct forecast: remove the target's own lags, tune, and fit the filter."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from k3prf._core.filter import run_filter
from k3prf._core.gram import Gram
from k3prf._core.least_squares import linear_forecast, regress
from k3prf._core.pairs import Pairs
from k3prf._core.tuning import best, score_filter
from k3prf._runtime.checks import whole_number
from k3prf._runtime.types import Array, Mask, Rows

_MOST_FACTORS = 5


def factor_counts(n_factors: Any, n_proxies: int | None) -> tuple[int, ...]:
    """Return the numbers of factors to choose among."""
    if n_proxies is not None:
        if n_factors is not None and n_factors != n_proxies:
            raise ValueError(
                f"n_factors={n_factors!r} conflicts with the {n_proxies} proxies, "
                "which give one factor each. Leave out n_factors or the proxies."
            )
        return (n_proxies,)
    if isinstance(n_factors, str) and n_factors == "cv":
        return tuple(range(1, _MOST_FACTORS + 1))
    count = 1 if n_factors is None else n_factors
    return (whole_number(count, 'n_factors, unless it is "cv",', 1),)


@dataclass(frozen=True)
class DirectFit:
    """Forecasts ``intercept + lag_slopes · lags + weights · k(X, x)`` of each target."""

    rows: Rows
    choice: Rows  # (targets,): the kernel
    n_factors: Rows  # (targets,)
    supported: Rows  # (targets,): how many factors the data carry, up to those asked
    scores: Array | None  # (factor counts, kernels, targets), if anything was tuned
    intercept: Array  # (targets,): of pass 3
    lag_intercept: Array  # (targets,)
    lag_slopes: Array  # (targets, lags)
    weights: Array  # (targets, pairs)
    resid: Array  # (targets, pairs)
    proxies: Array  # (factors, targets, pairs): J Z
    products: Array  # (factors, targets, pairs): K J Z

    @property
    def valid(self) -> Mask:
        return self.supported >= self.n_factors

    def predict(self, gram: Gram, new: Rows | Array, lags: Array) -> Array:
        """Return ``(targets, new rows)``."""
        filtered = gram.product(self.rows, new, self.choice)(self.weights)[0]
        level = self.intercept + self.lag_intercept
        return filtered + linear_forecast(level, self.lag_slopes, lags)


def remove_lags(pairs: Pairs) -> tuple[Pairs, Array, Array]:
    """Return the pairs with the autoregression taken out, and its coefficients."""
    targets, lags, _ = pairs.lags.shape
    if not lags:
        return pairs, np.zeros(targets), np.zeros((targets, 0))
    regression = regress(pairs.y, pairs.lags)
    return replace(pairs, y=regression.resid), *regression.coefficients()


def require_pairs(pairs: Pairs, fewest: int) -> None:
    """Refuse a sample that is too short."""
    if len(pairs.rows) < fewest:
        raise ValueError(
            f"Too few rows: horizon {pairs.horizon} leaves {len(pairs.rows)} complete "
            f"pairs of predictors and target, and this model needs {fewest}. Give more "
            "data, or lower the horizon, the lags or the number of factors."
        )


def fit_direct(gram: Gram, pairs: Pairs, counts: tuple[int, ...], cv: str) -> DirectFit:
    """Fit each target with its own best kernel and number of factors."""
    require_pairs(pairs, min(counts) + pairs.lags.shape[1] + 2)
    pairs, lag_intercept, lag_slopes = remove_lags(pairs)
    targets, n_kernels = len(pairs.y), len(gram.kernels)
    scores, winner = None, np.zeros(targets, np.intp)
    if n_kernels * len(counts) > 1:
        scores = score_filter(gram, pairs, counts, cv)
        # Ties go to fewer factors, then to the end of the grid: the smoothest kernel.
        winner = best(scores[:, ::-1].reshape(-1, targets))
    scored = True if scores is None else ~np.isnan(scores).all(axis=(0, 1))
    choice = n_kernels - 1 - winner % n_kernels
    n_factors = np.array(counts)[winner // n_kernels]

    product = gram.product(pairs.rows, choice=choice)
    fit = run_filter(product, pairs.y, pairs.proxies, int(n_factors.max()))
    intercept, weights = fit.regression.coefficients(n_factors)
    resid = fit.regression.resid
    for k, step in enumerate(fit.regression.steps[n_factors.min() :], n_factors.min()):
        resid = resid + (step.slope * (k >= n_factors))[..., None] * step.column
    return DirectFit(
        rows=pairs.rows,
        choice=choice,
        n_factors=n_factors,
        supported=fit.supported[:, 0].sum(axis=0) * scored,
        scores=scores,
        intercept=intercept[0],
        lag_intercept=lag_intercept,
        lag_slopes=lag_slopes,
        weights=weights[0],
        resid=resid[0],
        proxies=np.concatenate([np.broadcast_to(z, resid.shape) for z in fit.proxies]),
        products=np.concatenate([np.broadcast_to(g, resid.shape) for g in fit.products]),
    )


def require_valid(fit: DirectFit) -> DirectFit:
    """Refuse a fit that has more factors than the data support."""
    if fit.valid.all():
        return fit
    first = np.argmin(fit.valid)
    asked, found = fit.n_factors[first], fit.supported[first]
    untuned = fit.scores is not None and np.isnan(fit.scores[..., first]).all()
    cause = "no tuning fold supports them" if untuned else f"they support {found}"
    raise ValueError(
        f"More factors than the data support: {asked} asked for, and {cause}. Further "
        "factors are collinear, or the kernel finds no variation along the proxy. Use "
        "fewer factors or proxies, more predictors or rows, or another kernel."
    )
