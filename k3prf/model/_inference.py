"""The filter's tests and its bootstrap."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from k3prf._core.least_squares import regress
from k3prf._runtime.checks import warn, whole_number
from k3prf._runtime.memory import require_memory
from k3prf._runtime.progress import with_progress
from k3prf._runtime.types import Array, Seed
from k3prf.kernels import Radial
from k3prf.model._bootstrap import BootstrapResults, Draw, aligned_draws, resampler
from k3prf.model._effects import Effects
from k3prf.model._linearity import linearity_test
from k3prf.model._predictability import signal_test

_TESTED_PAIRS = 10_000  # with landmarks, since the tests cost far more than the fit
MEMORIZED = (
    "The fit memorizes the sample: it is close on its own rows and on no others, so its "
    "coefficients and effects mean little. Use fewer factors, or fix a larger sigma."
)


class PredictabilityTest(NamedTuple):
    """The result of `K3PRFResults.test_predictability`.

    Attributes
    ----------
    statistic : float
        The strength of the signal, in standard deviations above what shifted targets
        give.
    pvalue : float
        A small value says that the predictors carry a signal. It is at least 1 /
        `n_shifts`.
    n_shifts : int
        The number of shifts compared, the zero shift included.
    """

    statistic: float
    pvalue: float
    n_shifts: int


class LinearityTest(NamedTuple):
    """The result of `K3PRFResults.test_linearity`.

    Attributes
    ----------
    statistic : float
        Diebold and Mariano's t statistic. It is positive if the kernel helps.
    pvalue : float
        One-sided: a small value says that the kernel improves the forecasts.
    mse_ratio : float
        The kernel's held-out mean squared error, over that of its linear rival.
    """

    statistic: float
    pvalue: float
    mse_ratio: float


class Inference(Effects):
    """What can be said of a fit, given that its factors come from the target."""

    _test: PredictabilityTest | None = None
    _linearity: LinearityTest | None = None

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
        return bool(inside < 1e-3 * to_explain) and isinstance(self._chosen.kernel, Radial)

    def test_predictability(self) -> PredictabilityTest:
        """Test that the predictors carry no signal, beyond any lags and controls.

        It asks whether dates with similar predictors have similar targets. The statistic
        is y′Ky without the diagonal, divided by its standard error, where K is the kernel
        matrix. It is ranked among up to 500 circular shifts of the target in time, and
        among 500 random changes of its signs; it must stand out among both. The test
        allows for changing volatility, assumes stationary series, and uses neither the
        proxies nor `relevance`, which has seen the target. With landmarks, it uses the
        last 10,000 pairs.

        Returns
        -------
        PredictabilityTest

        Examples
        --------
        The target is a quadratic function of the first of five predictors.

        >>> import numpy as np, pandas as pd
        >>> from k3prf import K3PRF
        >>> rng = np.random.default_rng(0)
        >>> x = pd.DataFrame(rng.standard_normal((200, 5)), columns=list("abcde"))
        >>> y = x["a"] + x["a"] ** 2 + rng.standard_normal(200)
        >>> res = K3PRF(y, x, horizon=0).fit()
        >>> round(res.test_predictability().pvalue, 3)
        0.005

        Pure noise gives a large p-value.

        >>> noise = K3PRF(rng.standard_normal(200), x, horizon=0).fit()
        >>> round(noise.test_predictability().pvalue, 1)
        0.3
        """
        if self._test is None:
            pairs = self._pairs
            if self._grid.landmarks is not None:
                pairs = pairs.take(pairs.oldest_first()[-_TESTED_PAIRS:])
            (gram,) = self._workspace().grams
            self._test = PredictabilityTest(*signal_test(gram, pairs))
        return self._test

    def test_linearity(self) -> LinearityTest:
        """Test whether the kernel improves on the linear filter's forecasts.

        The test makes fits of its own, with this model's kernel, lags, controls and
        `relevance`, and with automatic proxies. It tunes from 1 to 10 factors, and any
        more that the model has, anew for each of ten held-out blocks. The rival is the
        best mix, in hindsight, of linear filters with up to 30 factors.

        A one-sided Diebold–Mariano test asks whether the mean of the kernel's and the
        rival's forecasts beats the rival alone. It allows for overlapping targets. A
        large p-value does not prove the signal linear: a weak curve needs many rows.
        With landmarks, the test uses 10,000 evenly spaced pairs.

        Returns
        -------
        LinearityTest

        Examples
        --------
        The target is a quadratic function of the first of five predictors.

        >>> import numpy as np, pandas as pd
        >>> from k3prf import K3PRF
        >>> rng = np.random.default_rng(0)
        >>> x = pd.DataFrame(rng.standard_normal((200, 5)), columns=list("abcde"))
        >>> y = x["a"] + x["a"] ** 2 + rng.standard_normal(200)
        >>> res = K3PRF(y, x, horizon=0).fit()
        >>> test = res.test_linearity()
        >>> round(test.pvalue, 3), round(test.mse_ratio, 2)
        (0.002, 0.44)
        """
        if self._chosen.kernel.is_linear:
            raise ValueError(
                "The kernel is linear, so there is nothing to compare. Fit with "
                'kernel="gaussian", and test that.'
            )
        if self._linearity is None:
            pairs = self._pairs
            if self._grid.landmarks is not None:
                pairs = pairs.thinned(_TESTED_PAIRS)
            predictors, targets = self._data.fitted.predictors(), self._estimation.targets
            found = linearity_test(self._estimator, predictors, targets, pairs)
            self._linearity = LinearityTest(*found)
        return self._linearity

    def bootstrap(
        self,
        reps: int = 499,
        block_length: int | None = None,
        seed: Seed = 0,
        *,
        normalized: bool = False,
    ) -> BootstrapResults:
        """Measure the sampling variation of the coefficients and marginal effects.

        Each draw resamples the observations in circular blocks of dates, refits with the
        chosen kernel and number of factors, and rotates its factors onto this fit's. It
        learns any `relevance` again. A pooled panel is resampled by whole dates.

        Parameters
        ----------
        reps : int, default 499
            The number of draws.
        block_length : int, optional
            The dates in a block. By default the horizon plus the cube root of the number
            of dates.
        seed : int or Generator, default 0
        normalized : bool, default False
            Give the coefficients of `normalized` factors, not of `factors`.

        Returns
        -------
        BootstrapResults

        Examples
        --------
        The target is a quadratic function of the first of five predictors.

        >>> import numpy as np, pandas as pd
        >>> from k3prf import K3PRF
        >>> rng = np.random.default_rng(0)
        >>> x = pd.DataFrame(rng.standard_normal((200, 5)), columns=list("abcde"))
        >>> y = x["a"] + x["a"] ** 2 + rng.standard_normal(200)
        >>> res = K3PRF(y, x, horizon=0, n_factors=3).fit()
        >>> res.bootstrap(reps=99).marginal_effects().round(2)
           estimate    se  lower  upper
        a      0.70  0.09   0.52   0.88
        b      0.05  0.11  -0.17   0.26
        c     -0.04  0.09  -0.22   0.14
        d     -0.04  0.09  -0.23   0.14
        e      0.04  0.10  -0.16   0.24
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
        resamples = resampler(self._pairs, length, rng)
        samples = (resamples() for _ in with_progress(range(reps), "draw"))
        refit = self._estimator.refitter(self._chosen, self._data.fitted.x)
        draws = aligned_draws(refit, self._pairs, np.asarray(factors), samples)
        failed = reps - len(draws)
        if failed:
            message = f"{failed} of {reps} draws do not support the factors"
            if len(draws) < 2:
                raise ValueError(f"{message}. Use fewer factors, or more data.")
            warn(f"{message}, and were left out.")

        coefficients = np.array([draw.coefficients for draw in draws])
        effect_errors = self._effects_of(draws).std(axis=1, ddof=1)
        names = ["const", *self._factor_names, *self._controls.index]
        return BootstrapResults(
            pd.Series(np.asarray(params), names),
            coefficients,
            self.marginal_effects(),
            effect_errors,
            failed,
            memorizes,
        )

    def _effects_of(self, draws: list[Draw]) -> Array:
        """Return ``(2, draws, variables)``."""
        weights = np.array([draw.weights for draw in draws])
        slopes = np.array([draw.coefficients[1 + self.n_factors :] for draw in draws])
        if self._chosen.relevance is None:  # then all draws share the kernel's gradient
            return self._effects(self._chosen, weights, slopes)
        each = []
        for k, draw in enumerate(draws):
            chosen = self._chosen.with_kernel(draw.kernel, draw.relevance)
            each.append(self._effects(chosen, weights[k], slopes[k]))
        return np.stack(each, axis=1)

    def _block_length(self, asked: int | None) -> int:
        n = len(np.unique(self._pairs.times))
        if asked is None:
            return min(n // 2, self._data.horizon + round(n ** (1 / 3)))
        if whole_number(asked, "block_length", 1) > n // 2:
            unit = "pairs" if self._pairs.pooled is None else "dates"
            raise ValueError(f"block_length must be at most half of the {n} {unit}.")
        return int(asked)
