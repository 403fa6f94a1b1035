"""The filter's test, effects and bootstrap."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from functools import cached_property

import numpy as np
import pandas as pd

from k3prf._base.uncertainty import EFFECTS, BootstrapResults, PredictabilityTest
from k3prf._core import inference
from k3prf._core.gram import mean_gradient
from k3prf._core.least_squares import regress
from k3prf._core.predictability import signal_test
from k3prf._runtime.checks import warn, whole_number
from k3prf._runtime.memory import require_memory
from k3prf._runtime.progress import with_progress
from k3prf._runtime.types import Array, Seed
from k3prf.kernels import Radial
from k3prf.results._factors import Factors

MEMORIZED = (
    "The fit memorizes the sample: it is close on its own rows and on no others, so its "
    "coefficients and effects mean little. Use fewer factors, or fix a larger sigma."
)


class Inference(Factors):
    """What can be said of a fit, given that its factors come from the target."""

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
            warn(f"{MEMORIZED} These standard errors are noise.")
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
