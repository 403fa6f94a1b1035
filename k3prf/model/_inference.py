"""The filter's test, effects and bootstrap."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from k3prf._base.effects import EFFECTS
from k3prf._core.least_squares import regress
from k3prf._runtime.checks import warn, whole_number
from k3prf._runtime.memory import require_memory
from k3prf._runtime.progress import with_progress
from k3prf._runtime.types import Array, Seed
from k3prf.kernels import Kernel, Radial
from k3prf.model._bootstrap import BootstrapResults, aligned_draws, circular_blocks
from k3prf.model._factors import Factors
from k3prf.model._predictability import signal_test

_TESTED_PAIRS = 10_000  # with landmarks; the test is exact, and so quadratic in its rows
MEMORIZED = (
    "The fit memorizes the sample: it is close on its own rows and on no others, so its "
    "coefficients and effects mean little. Use fewer factors, or fix a larger sigma."
)


class PredictabilityTest(NamedTuple):
    """The result of ``test_predictability``.

    Attributes
    ----------
    statistic : float
        How many standard deviations the statistic lies above those of shifted targets.
    pvalue : float
        At least 1 / `n_shifts`.
    n_shifts : int
        The number of shifts compared, the zero shift included.
    """

    statistic: float
    pvalue: float
    n_shifts: int


def _mean_gradient(kernel: Kernel, a: Array, b: Array) -> Array:
    """Return, for each row of `a`, the mean over rows of `b` of dk(a, b)/db."""
    total = np.zeros_like(a)
    step = max(1, 4_000_000 // len(a))
    for start in range(0, len(b), step):
        total += kernel.gradient(a, b[start : start + step])
    return total / len(b)


class Inference(Factors):
    """What can be said of a fit, given that its factors come from the target."""

    _test: PredictabilityTest | None = None

    def _memorizes(self, may_refit: bool) -> bool:
        """Whether the fit is close on its own rows, and on those alone."""
        to_explain = regress(self._pairs.y, self._pairs.linear).resid.var()
        inside = np.mean(self._residuals**2)
        if inside > 0.1 * to_explain:
            return False
        if may_refit:
            with suppress(ValueError):
                outside = np.mean(self._held_out()[0] ** 2)
                return bool(outside > max(10 * inside, 0.1 * to_explain))
        return bool(inside < 1e-3 * to_explain) and isinstance(self._kernel, Radial)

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
        if self._test is None:
            pairs = self._pairs
            if self._grid.landmarks is not None:
                pairs = pairs.take(slice(-_TESTED_PAIRS, None))
            (gram,) = self._workspace().grams
            self._test = PredictabilityTest(*signal_test(gram, pairs))
        return self._test

    @property
    def _variables(self) -> list[Hashable]:
        """The predictors, then the controls that are not among them."""
        return list(dict.fromkeys([*self._data.names, *self._controls.index]))

    def _effects(self, weights: Array, control_slopes: Array) -> Array:
        """Return ``(2, ..., variables)``: derivatives on average, and at the last row."""
        data, names = self._data, self._variables
        scale = 1 if data.scaler.scale is None else data.scaler.scale
        points, weights = self._chosen_gram().expansion(self._fit.rows, weights)
        effects = np.zeros((2, *weights.shape[:-1], len(names)))
        # The forecast is Σ_i w_i k(x_i, x), so its gradient is Σ_i w_i dk(x_i, x)/dx.
        for k, rows in enumerate([data.x[self._fit.rows], data.predictors().known[-1:]]):
            gradient = _mean_gradient(self._kernel, points, rows)
            effects[k, ..., : len(data.names)] = weights @ gradient / scale
        # A control that is also a predictor has both effects.
        places = [names.index(name) for name in self._controls.index]
        effects[..., places] += control_slopes
        return effects

    def _standard_deviations(self) -> list[float]:
        """Return the standard deviation of each of `_variables`."""
        data = self._data
        sizes: dict[Hashable, float] = {}
        if data.controls:
            sizes.update(zip(data.controls.names, data.controls.frame().std(), strict=True))
        scale = data.scaler.scale
        if scale is None:
            scale = data.predictors().known.std(axis=0, ddof=1)
        sizes.update(zip(data.names, scale, strict=True))
        return [sizes[name] for name in self._variables]

    def marginal_effects(self, standardized: bool = False) -> pd.DataFrame:
        """Return the derivative of the forecast with respect to each predictor.

        The derivatives are analytic, except for a kernel of your own, and hold the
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
        values = self._effects(self._fit.weights[0], self._controls.to_numpy())
        if standardized:
            values *= self._standard_deviations()
        return pd.DataFrame(values.T, self._variables, EFFECTS)

    def factor_correlations(self) -> pd.DataFrame:
        """Return the correlation of each predictor with each factor.

        Returns
        -------
        DataFrame
            One row for each predictor, and one column for each of `factors`.
        """
        x = self._data.x[self._fit.rows]
        x = x - x.mean(axis=0)
        f = self._factors - self._factors.mean(axis=0)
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
        reps = whole_number(reps, "reps", 2)
        length = self._block_length(block_length)
        numbers = reps * (2 * self.nobs + 4 * len(self._data.names))
        require_memory(numbers, f"A bootstrap of {reps:,} draws", "Lower reps.")
        memorizes = self._memorizes(may_refit=True)
        if memorizes:
            warn(f"{MEMORIZED} These standard errors are noise.")

        factors, params = self._factors, self.params
        if normalized:
            factors, params, _ = self.normalized()
        rng = np.random.default_rng(seed)
        samples = (
            circular_blocks(self.nobs, length, rng)
            for _ in with_progress(range(reps), "draw")
        )
        coefficients, weights = aligned_draws(
            self._chosen_gram(), self._pairs, np.asarray(factors), samples
        )
        failed = reps - len(coefficients)
        if failed:
            message = f"{failed} of {reps} draws do not support the factors"
            if len(coefficients) < 2:
                raise ValueError(f"{message}. Use fewer factors, or more data.")
            warn(f"{message}, and were left out.")

        control_slopes = coefficients[:, 1 + self.n_factors :]
        effect_errors = self._effects(weights, control_slopes).std(axis=1, ddof=1)
        names = ["const", *self._factor_names, *self._controls.index]
        return BootstrapResults(
            pd.Series(np.asarray(params), names),
            coefficients,
            self.marginal_effects(),
            effect_errors,
            failed,
            memorizes,
        )

    def _block_length(self, asked: int | None) -> int:
        n = self.nobs
        if asked is None:
            return min(n // 2, self._data.horizon + round(n ** (1 / 3)))
        if whole_number(asked, "block_length", 1) > n // 2:
            raise ValueError(f"block_length must be at most half of the {n} pairs.")
        return int(asked)
