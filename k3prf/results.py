"""The fitted filter."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from k3prf._base.effects import Explained
from k3prf._base.model import Model
from k3prf._base.saved_data import data_content, kernel_content
from k3prf._base.storage import Content
from k3prf._base.uncertainty import EFFECTS, BootstrapResults, PredictabilityTest
from k3prf._core import inference, rotation
from k3prf._core.direct import DirectFit, fit_direct, remove_lags, require_valid
from k3prf._core.filter import paper_scaling
from k3prf._core.gram import Gram, mean_gradient
from k3prf._core.landmarks import gram_of
from k3prf._core.least_squares import regress
from k3prf._core.pairs import Pairs
from k3prf._core.predictability import signal_test
from k3prf._input import new_rows
from k3prf._input.blocks import as_block, reindex
from k3prf._input.labels import require_unique
from k3prf._input.model_data import ModelData
from k3prf._output import display, plots
from k3prf._output.tables import facts, from_frame
from k3prf._runtime.checks import listing, warn, whole_number
from k3prf._runtime.memory import require_memory
from k3prf._runtime.progress import with_progress
from k3prf._runtime.types import Array, Rows, Seed
from k3prf.kernels import Custom, Kernel, Radial

__all__ = ["K3PRFResults"]

_MEMORIZED = (
    "The fit memorizes the sample: it is close on its own rows and on no others, so its "
    "coefficients and effects mean little. Use fewer factors, or fix a larger sigma."
)
_SCALING = (
    "The first column is the change in the forecast for one standard deviation of each "
    "factor, after normalized(). The second is params, in the units of the proxies."
)
_AUTOMATIC = (
    " The first proxy is the target, so there F1 is just the filter's in-sample "
    "R-squared, or 1 with more factors."
)
_NO_OLS = (
    "The factors are built from the target, so OLS inference on the coefficients would "
    "be invalid: use bootstrap(), and test_predictability(), whose null is that the "
    "predictors carry no signal."
)


class Search(NamedTuple):
    """What each fit of a model chooses among, and how."""

    family: Kernel
    counts: tuple[int, ...]
    cv: str
    landmarks: tuple[int, int] | None = None  # how many were asked for, and their seed
    points: Rows | None = None  # the landmarks, unless the filter is exact


class Rotated(NamedTuple):
    """Factors and coefficients in another basis, with the same fitted values."""

    factors: pd.DataFrame | Array
    params: pd.Series | Array
    rotation: pd.DataFrame | Array


class K3PRFResults(Explained):
    """The results of `K3PRF.fit`.

    Members are pandas objects if the model was given any, and arrays otherwise. What
    concerns the target is labelled with the date that it is about; factors and proxies
    carry the date of the predictors.

    Attributes
    ----------
    model : K3PRF
        The model that was fitted.
    """

    def __init__(
        self,
        model: Model,
        data: ModelData,
        pairs: Pairs,
        kernels: Sequence[Kernel],
        search: Search,
        fit: DirectFit,
    ) -> None:
        super().__init__(model, data, pairs, kernels)
        self._fit = self._fits[model.horizon] = fit
        self._search, self._kernel = search, kernels[fit.choice[0]]
        self._check(model.horizon)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_cv" in state:  # a pickle of the first release
            model = vars(state["model"])
            state.pop("_test", None)  # its p-value was invalid
            state["_search"] = Search(model["_kernel"], model["_counts"], state.pop("_cv"))
        vars(self).update(state)

    def _content(self) -> Content:
        data, (family, counts, cv, landmarks, points) = self._data, self._search
        options = {"lags": data.lags, "standardize": data.scaler.scale is not None}
        options |= dict(zip(("landmarks", "seed"), landmarks or (), strict=False))
        return {
            **data_content(data, **options, n_factors="cv" if counts[1:] else counts[0]),
            **kernel_content(family, self._kernels, (data.fitted_on or data).x),
            **{"kind": "k3prf", "cv": cv, "points": points, "fit": vars(self._fit)},
        }

    def _gram(self, kernels: Sequence[Kernel] | None = None) -> Gram:
        return gram_of(self._data.x, kernels or self._kernels, self._search.points)

    def _refit(self, model: Any) -> Self:
        return model.fit(self._search.cv)

    def _prepare(self, fits: Sequence[int], errors: Sequence[int], gram: Gram) -> None:
        # Steps go in groups, with a bound on the numbers in each of their arrays.
        size = max(1, 3_000_000 // (11 * self.nobs * max(self._search.counts)))
        steps = sorted({*(set(fits) - set(self._fits)), *(set(errors) - set(self._errors))})
        for start in with_progress(range(0, len(steps), size), "group"):
            group = steps[start : start + size]
            # If a sample is too short, the steps go one by one, and that one says so.
            with suppress(ValueError):
                pairs = {step: self._data.pairs(step) for step in group}
                whole = [pairs[h] for h in group if h in fits and h not in self._fits]
                folded = [pairs[h] for h in group if h in errors and h not in self._errors]
                made, found = inference.fit_together(
                    gram, whole, folded, *self._search[1:3]
                )
                self._errors |= {
                    p.horizon: e[:, 0] for p, e in zip(folded, found, strict=True)
                }
                self._fits |= {
                    p.horizon: require_valid(f) for p, f in zip(whole, made, strict=True)
                }

    def _estimate(self, gram: Gram, pairs: Pairs, held: Pairs | None = None) -> DirectFit:
        fit = fit_direct(gram, pairs, self._search.counts, self._search.cv)
        # A fold that supports fewer factors still forecasts, with those it has.
        return require_valid(fit) if held is None else fit

    def _typical_error(self, pairs: Pairs) -> float:
        fit = cast(DirectFit, self._fits[pairs.horizon])
        # A narrow kernel fits any sample; the tuning has seen through that already.
        score = 1 if fit.scores is None else np.nanmax(fit.scores)
        rest = remove_lags(pairs)[0].y
        outside = np.sqrt(np.clip(1 - score, 0, 1)) * np.abs(rest - rest.mean()).mean()
        return float(max(np.abs(fit.resid).mean(), outside))

    def _memorizes(self, quick: bool) -> bool:
        """Whether the fit is close on its own rows, and on those alone."""
        rest = regress(self._pairs.y, self._pairs.linear).resid.var()
        inside = np.mean(self._residuals**2)
        if inside > 0.1 * rest:
            return False
        if quick or self._data.horizon in self._errors:
            with suppress(ValueError):
                outside = np.mean(self._held_out(self._data.horizon)[0] ** 2)
                return bool(outside > max(10 * inside, 0.1 * rest))
        return bool(inside < 1e-3 * rest) and isinstance(self._kernel, Radial)

    @property
    def _residuals(self) -> Array:
        return self._fit.resid[0]

    @cached_property
    def _scaling(self) -> tuple[Array, Array]:
        fit = self._fit
        return paper_scaling(fit.proxies[:, 0], fit.products[:, 0], fit.weights[0])

    @cached_property
    def _factors(self) -> Array:
        return (self._scaling[0] @ self._fit.products[:, 0]).T

    @property
    def _params(self) -> Array:
        return np.r_[self._fit.intercept, self._scaling[1]]

    @property
    def _controls(self) -> pd.Series:
        """The controls' slopes, by name."""
        slopes, given = self._fit.control_slopes, self._data.controls
        return pd.Series(
            None if slopes is None else slopes[0], given.names if given else [], float
        )

    def _coefficients(self, params: Array, names: Sequence[Any]) -> pd.Series | Array:
        """Label the constant and the factors' slopes, and add the controls'."""
        if self._data.controls is None:
            return self._vector(params, ["const", *names])
        return self._vector(
            np.r_[params, self._controls], ["const", *names, *self._controls.index]
        )

    @property
    def _factor_names(self) -> list[str]:
        return [f"F{k + 1}" for k in range(self.n_factors)]

    def _vector(self, values: Array, names: Sequence[Any]) -> pd.Series | Array:
        plain = self._data.timeline is None
        return values.copy() if plain else pd.Series(values, names, copy=True)

    def _table(self, values: Array, names: Sequence[Any]) -> pd.DataFrame | Array:
        dates = self._data.dates(self._pairs.rows)
        if dates is None:
            return values.copy()
        return pd.DataFrame(values, dates, names, copy=True)

    @property
    def n_factors(self) -> int:
        """The number of factors."""
        return int(self._fit.n_factors[0])

    @property
    def kernel(self) -> Any:
        """The kernel, with the parameters that were chosen."""
        kernel = self._kernel
        return kernel.function if isinstance(kernel, Custom) else kernel

    @cached_property
    def params(self) -> pd.Series | Array:
        """The coefficients of pass 3: the constant, each factor, then any controls."""
        return self._coefficients(self._params, self._factor_names)

    @cached_property
    def lag_params(self) -> pd.Series | Array:
        """The first-stage autoregression: its constant, then y_t, y_{t-1}, and so on."""
        names = ["const", *(f"L{k}" for k in range(self._data.lags))]
        values = np.r_[self._fit.lag_intercept, self._fit.lag_slopes[0]]
        return self._vector(values, names)

    @cached_property
    def factors(self) -> pd.DataFrame | Array:
        """The factors of pass 2, in the paper's scaling."""
        return self._table(self._factors, self._factor_names)

    @cached_property
    def proxies(self) -> pd.DataFrame | Array:
        """The proxies: those given, or the target and then each fit's residual."""
        if self._data.proxies is not None and self._pairs.proxies is not None:
            return self._table(self._pairs.proxies.T, self._data.proxies.names)
        values = self._fit.proxies[:, 0].T.copy()
        if not self._data.lags and not self._data.controls:
            values[:, 0] = self._pairs.y[0]
        return self._table(values, [f"z{k + 1}" for k in range(self.n_factors)])

    @cached_property
    def cv_results(self) -> pd.DataFrame | None:
        """The candidates and their scores, or None if nothing was tuned.

        The columns are the kernel's parameters, ``n_factors``, ``score`` (the mean
        held-out R², NaN where a fold does not support the factors) and ``chosen``.
        """
        if self._fit.scores is None:
            return None
        counts = self._search.counts
        table = pd.DataFrame(
            {**kernel.parameters(), "n_factors": count}
            for count in counts
            for kernel in self._kernels
        )
        chosen = counts.index(self.n_factors) * len(self._kernels) + self._fit.choice[0]
        return table.assign(score=self._fit.scores.ravel(), chosen=table.index == chosen)

    def transform(self, exog: ArrayLike) -> pd.DataFrame | Array:
        """Return the factors of new rows.

        Parameters
        ----------
        exog : array_like
            New rows of predictors, as in `predict`.

        Returns
        -------
        DataFrame or ndarray
            The factors in the scaling of `factors`, on the dates of `exog`.
        """
        new = new_rows.predictors(self._data, new_rows.read(self._data, exog, "exog"))
        product = self._gram([self._kernel]).product(self._fit.rows, new.values)
        values = (self._scaling[0] @ product(self._fit.proxies[:, 0])[0]).T
        if new.index is None:
            return values
        return pd.DataFrame(values, new.index, self._factor_names)

    def _rotated(self, matrix: Array, centre: Array, names: Sequence[Any]) -> Rotated:
        factors, params = rotation.rotate(self._factors, self._params, matrix, centre)
        labelled = self._data.timeline is not None
        return Rotated(
            self._table(factors, names),
            self._coefficients(params, names),
            pd.DataFrame(matrix, self._factor_names, names) if labelled else matrix,
        )

    def normalized(self) -> Rotated:
        """Return uncorrelated factors of mean 0 and variance 1, with positive slopes.

        Returns
        -------
        named tuple
            ``factors`` F with F′F / T = I, their ``params``, and the ``rotation`` R
            with F = (`factors` − their mean) R. The fit does not change.
        """
        matrix = rotation.orthonormal(self._factors, self._params[1:])
        return self._rotated(matrix, np.zeros(self.n_factors), self._factor_names)

    def align(self, reference_factors: ArrayLike) -> Rotated:
        """Rotate the factors onto given ones, by least squares.

        Parameters
        ----------
        reference_factors : array_like
            One column for each factor. pandas objects are matched by date; an array
            has one row for each pair, or for each row of the model's data.

        Returns
        -------
        named tuple
            ``factors`` F closest to the reference, their ``params``, and the
            ``rotation`` R with F = `factors` R + a constant. The fit does not change.
        """
        role = "reference_factors"
        block = as_block(new_rows.read(self._data, reference_factors, role), role)
        dates = self._data.dates(self._pairs.rows)
        if block.index is not None and dates is not None and not dates.equals(block.index):
            require_unique(block.index, block.role)
            block = reindex(block, dates)
        values = block.values
        if len(values) == len(self._data.y):
            values = values[self._pairs.rows]
        if values.shape != self._factors.shape or np.isnan(values).any():
            raise ValueError(
                f"reference_factors must have {self.n_factors} columns, and a value at "
                f"each of the {self.nobs} dates of `factors`; it has shape "
                f"{values.shape}, with {np.isnan(values).sum()} values missing."
            )
        matrix = rotation.onto(self._factors, values)
        return self._rotated(matrix, values.mean(0), block.columns or self._factor_names)

    @cached_property
    def _test(self) -> PredictabilityTest:
        # The test is exact, and so quadratic in the rows that it is given.
        pairs = (
            self._pairs
            if self._search.points is None
            else self._pairs.take(slice(-10_000, None))
        )
        return PredictabilityTest(*signal_test(self._gram(), pairs))

    def test_predictability(self) -> PredictabilityTest:
        """Test that the predictors carry no signal, beyond any lags and controls.

        The statistic is y′Ky without the diagonal, divided by its standard error. It is
        ranked among up to 500 circular shifts of the target, and among 500 changes of
        its signs; it must stand out among both. The test allows for changing
        volatility, assumes stationary series, and does not use the proxies. With
        landmarks, it uses the last 10,000 pairs.

        Returns
        -------
        PredictabilityTest
        """
        return self._test

    def _effects(self, weights: Array, slopes: Array) -> tuple[Array, list[Hashable]]:
        """Return ``(2, ..., variables)``: average and latest derivatives; and names."""
        data, x = self._data, self._data.x[self._fit.rows]
        scale = 1 if data.scaler.scale is None else data.scaler.scale
        points, weights = self._gram([self._kernel]).expansion(self._fit.rows, weights)
        gradients = (mean_gradient(self._kernel, points, at) for at in (x, data.known[-1:]))
        # A control that is also a predictor has both effects.
        names = list(dict.fromkeys([*data.names, *self._controls.index]))
        effects = np.zeros((2, *weights.shape[:-1], len(names)))
        effects[..., : len(data.names)] = [
            weights @ gradient / scale for gradient in gradients
        ]
        effects[..., list(map(names.index, self._controls.index))] += slopes
        return effects, names

    def marginal_effects(self, standardized: bool = False) -> pd.DataFrame:
        """Return the derivative of the forecast with respect to each predictor.

        The derivatives are analytic, except for a callable kernel, and hold the
        target's lags fixed. They describe the forecast, not cause and effect.

        Parameters
        ----------
        standardized : bool, default False
            Give effects for one standard deviation of a predictor, not one unit.

        Returns
        -------
        DataFrame
            For each predictor and control, ``average`` over the training rows, and
            ``latest`` at the last usable row.
        """
        data = self._data
        values, names = self._effects(self._fit.weights[0], self._controls.to_numpy())
        if standardized:
            scale = (
                data.known.std(axis=0, ddof=1)
                if data.scaler.scale is None
                else data.scaler.scale
            )
            sizes = dict(zip(data.names, scale, strict=True))
            if controls := data.controls:
                sizes = (
                    dict(zip(controls.names, controls.frame().std(), strict=True)) | sizes
                )
            values *= [sizes[name] for name in names]
        return pd.DataFrame(values.T, names, EFFECTS)

    def factor_correlations(self) -> pd.DataFrame:
        """Return the correlation of each predictor with each factor.

        Returns
        -------
        DataFrame
            One row for each predictor, and one column for each of `factors`.
        """
        x, f = (v - v.mean(axis=0) for v in (self._data.x[self._fit.rows], self._factors))
        sizes = np.outer(np.linalg.norm(x, axis=0), np.linalg.norm(f, axis=0))
        values = x.T @ f / np.where(sizes > 0, sizes, np.nan)
        return pd.DataFrame(values, self._data.names, self._factor_names)

    def bootstrap(
        self,
        reps: int = 499,
        block_length: int | None = None,
        seed: Seed = 0,
        *,
        normalized: bool = False,
    ) -> BootstrapResults:
        """Measure the sampling variation of the coefficients and marginal effects.

        Each draw resamples pairs in circular blocks, refits with the chosen kernel and
        number of factors, and rotates its factors onto this fit's.

        Parameters
        ----------
        reps : int, default 499
        block_length : int, optional
            By default the horizon plus the cube root of `nobs`.
        seed : int or Generator, default 0
        normalized : bool, default False
            Give the coefficients of `normalized` factors, not of `factors`.

        Returns
        -------
        BootstrapResults
        """
        n, reps = self.nobs, whole_number(reps, "reps", 2)
        usual = min(n // 2, self._data.horizon + round(n ** (1 / 3)))
        length = whole_number(
            usual if block_length is None else block_length, "block_length", 1
        )
        if length > n // 2:
            raise ValueError(f"block_length must be at most half of the {n} pairs.")
        numbers = reps * (2 * n + 4 * len(self._data.names))
        require_memory(numbers, f"A bootstrap of {reps:,} draws", "Lower reps.")
        if memorizes := self._memorizes(quick=True):
            warn(f"{_MEMORIZED} These standard errors are noise.")
        basis = self.normalized()[:2] if normalized else (self._factors, self.params)
        factors, params = map(np.asarray, basis)
        rng, gram = np.random.default_rng(seed), self._gram([self._kernel])
        samples = (
            inference.circular_blocks(n, length, rng)
            for _ in with_progress(range(reps), "draw")
        )
        draws = list(inference.aligned_draws(gram, self._pairs, factors, samples))
        if failed := reps - len(draws):
            message = f"{failed} of {reps} draws do not support the factors"
            if len(draws) < 2:
                raise ValueError(f"{message}. Use fewer factors, or more data.")
            warn(f"{message}, and were left out.")
        coefficients, weights = map(np.array, zip(*draws, strict=True))
        estimates = pd.Series(params, ["const", *self._factor_names, *self._controls.index])
        errors = self._effects(weights, coefficients[:, 1 + self.n_factors :])[0].std(
            axis=1, ddof=1
        )
        return BootstrapResults(
            estimates, coefficients, self.marginal_effects(), errors, failed, memorizes
        )

    def summary(self) -> display.Summary:
        """Describe the fit.

        Pass 3 has no standard errors here: its regressors are built from the target,
        so those of OLS would be wrong. `rsquared_cv` and `test_predictability` stand in
        their place; beyond 3,000 pairs they are shown only once you have asked for them.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        data, kernel, parameters = self._data, self._kernel, self._kernel.parameters()
        left, (fit, note) = data.facts(self._pairs), self._fit_facts()
        if self._is_quick() or "_test" in vars(self):
            left["Predictability p-value"] = f"{self._test.pvalue:.3f}"
        right = {
            "Kernel": type(kernel).__name__ if parameters else repr(kernel).rstrip("()"),
            **{f"  {name}": f"{value:.4g}" for name, value in parameters.items()},
            "Tuning": "none" if self._fit.scores is None else self._search.cv,
            "Proxies": listing(data.proxies.names, 3) if data.proxies else "automatic",
            "No. Factors": self.n_factors,
            "Lags of target": data.lags,
        }
        if self._search.landmarks:
            points = self._search.points
            left["Landmarks"] = (
                "none needed" if points is None else f"{len(points)} (Nystrom)"
            )
        unit = np.asarray(self.normalized().params)
        columns = {
            "coef, per s.d. of factor": unit,
            "coef, paper's scaling": np.asarray(self.params),
        }
        tables = [
            facts("Kernel Three-Pass Regression Filter", left, right | fit),
            from_frame(
                pd.DataFrame(columns, ["const", *self._factor_names, *self._controls.index])
            ),
        ]
        if data.lags:
            names = ["const", "y(t)", *(f"y(t-{k})" for k in range(1, data.lags))]
            first = pd.DataFrame({"coef": np.asarray(self.lag_params)}, names)
            tables.append(from_frame(first, "First-stage autoregression"))
        scaling = _SCALING + _AUTOMATIC * (not data.proxies and not data.controls)
        scaling += " Controls are in their own units." * bool(data.controls)
        memorized = _MEMORIZED * self._memorizes(self._is_quick())
        notes = [note, memorized, scaling, _NO_OLS, *data.notes(self._pairs)]
        return display.summarize(tables, notes)

    def plot_factors(self, ax: plots.Axes | None = None) -> plots.Figure:
        """Plot the factors over time, normalized so that they share a scale.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        factors = pd.DataFrame(self.normalized().factors)
        return plots.factors(factors.set_axis(self._factor_names, axis=1), ax)

    def plot_cv(self, ax: plots.Axes | None = None) -> plots.Figure:
        """Plot the score of each tuning candidate.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if self.cv_results is None:
            raise ValueError(
                "Nothing was tuned, so there are no scores to plot. Give the kernel a "
                'grid, or use n_factors="cv".'
            )
        return plots.tuning(self.cv_results, ax)


def proxy_moments(results: K3PRFResults) -> tuple[Kernel | None, Array, Array]:
    """Return the kernel, Z′JZ / T and Z′JKJZ / T², from which the theorems' limits come.

    The kernel is None unless the fit is of given proxies on raw, paired rows.
    """
    data, fit = results._data, results._fit  # noqa: SLF001
    z, kz, t = fit.proxies[:, 0], fit.products[:, 0], results.nobs
    plain = data.proxies and data.scaler.scale is None and not data.horizon
    return results.kernel if plain else None, z @ z.T / t, kz @ z.T / t**2
