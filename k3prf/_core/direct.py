"""A direct forecast: remove the target's own lags, tune, and fit the filter."""

from __future__ import annotations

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
    control_slopes: Array | None = None  # (targets, controls)

    @property
    def valid(self) -> Mask:
        return self.supported >= self.n_factors

    def predict(self, gram: Gram, new: Rows | Array, lags: Array) -> Array:
        """Return ``(targets, new rows)``; any controls follow the `lags`."""
        filtered = gram.product(self.rows, new, self.choice)(self.weights)[0]
        level = self.intercept + self.lag_intercept
        slopes = self.lag_slopes
        if self.control_slopes is not None:
            slopes = np.hstack([slopes, self.control_slopes])
        return filtered + (
            linear_forecast(level, slopes, lags) if slopes.size else level[:, None]
        )

    def one(self, target: int, mask: Mask) -> DirectFit:
        """Return the fit of one of several stacked samples."""
        parts: dict[str, Any] = {
            k: v[target : target + 1] for k, v in vars(self).items() if v is not None
        }
        parts |= {k: parts[k][:, mask] for k in ("weights", "resid")}
        for name in ("proxies", "products"):
            parts[name] = getattr(self, name)[: self.n_factors[target], [target]][..., mask]
        scores = None if self.scores is None else self.scores[..., [target]]
        parts.update(rows=self.rows[mask], scores=scores)
        return DirectFit(**parts)


def remove_lags(pairs: Pairs) -> tuple[Pairs, Array, Array]:
    """Return the pairs with the autoregression taken out, and its coefficients."""
    targets, lags, _ = pairs.lags.shape
    if not lags:
        return pairs, np.zeros(targets), np.zeros((targets, 0))
    regression = regress(pairs.y, pairs.lags, pairs.mask)
    return replace(pairs, y=regression.resid), *regression.coefficients()


def require_pairs(pairs: Pairs, fewest: int) -> None:
    """Refuse a sample that is too short."""
    if pairs.size < fewest:
        raise ValueError(
            f"Too few rows: horizon {pairs.horizon} leaves {pairs.size} complete "
            f"pairs of predictors and target, and this model needs {fewest}. Give more "
            "data, or lower the horizon, the lags or the number of factors."
        )


def fit_direct(gram: Gram, pairs: Pairs, counts: tuple[int, ...], cv: str) -> DirectFit:
    """Fit each target with its own best kernel and number of factors."""
    n, c = len(pairs.rows), 0 if pairs.controls is None else len(pairs.controls)
    require_pairs(pairs, min(counts) + pairs.lags.shape[1] + c + 2)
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
    most = int(n_factors.max())
    fit = run_filter(product, pairs.y, pairs.proxies, most, 1, pairs.controls, pairs.mask)
    intercept, weights = fit.regression.coefficients(n_factors + c)
    resid = fit.regression.resid
    for k in range(n_factors.min(), most):
        step = fit.regression.steps[c + k]
        resid = resid + (step.slope * (k >= n_factors))[..., None] * step.column
    proxies, products = np.empty((2, most, targets, n))
    for k in range(most):
        proxies[k], products[k] = fit.proxies[k], fit.products[k]
    return DirectFit(
        rows=pairs.rows,
        choice=choice,
        n_factors=n_factors,
        supported=fit.supported[:, 0].sum(axis=0) * scored,
        scores=scores,
        intercept=intercept[0],
        lag_intercept=lag_intercept,
        lag_slopes=lag_slopes,
        weights=weights[0, :, :n],
        resid=resid[0],
        proxies=proxies,
        products=products,
        control_slopes=weights[0, :, n:] if c else None,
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
