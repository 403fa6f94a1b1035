"""The block bootstrap: its draws, and what it returns."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from k3prf._base.effects import EFFECTS
from k3prf._base.storage import RESTORERS, Content, Storable
from k3prf._core.distribution import normal_quantile
from k3prf._core.gram import Gram
from k3prf._core.pairs import Pairs
from k3prf._runtime.checks import between, one_of, warn, whole_number
from k3prf._runtime.memory import require_memory
from k3prf._runtime.progress import with_progress
from k3prf._runtime.types import Array, Rows, Seed
from k3prf.kernels import Kernel
from k3prf.model import _rotation as rotation
from k3prf.model._effects import derivatives, marginal_effects
from k3prf.model._estimator import Chosen
from k3prf.model._factors import Factors
from k3prf.model._fitted import MEMORIZED, FittedFilter


def circular_blocks(n: int, length: int, rng: np.random.Generator) -> Rows:
    """Draw `n` positions in blocks that wrap around the end."""
    starts = rng.integers(n, size=(math.ceil(n / length), 1))
    return ((starts + np.arange(length)) % n).ravel()[:n]


def resampler(pairs: Pairs, length: int, rng: np.random.Generator) -> Callable[[], Rows]:
    """Return a function that draws places among the pairs, in blocks of `length` dates."""
    if pairs.pooled is None:
        return lambda: circular_blocks(len(pairs.rows), length, rng)
    order = pairs.oldest_first()
    by_date = np.split(order, np.flatnonzero(np.diff(pairs.times[order])) + 1)
    return lambda: np.concatenate(
        [by_date[date] for date in circular_blocks(len(by_date), length, rng)]
    )


class Draw(NamedTuple):
    coefficients: Array  # of its factors, once they are rotated onto the fit's
    weights: Array  # on the original pairs
    kernel: Kernel
    relevance: Array | None


def aligned_draws(
    refit: Callable[[Pairs], tuple[Chosen, Gram]],
    pairs: Pairs,
    reference: Array,
    samples: Iterable[Rows],
) -> list[Draw]:
    """Refit on each resample, and rotate its factors onto `reference` if that can be."""
    draws = []
    for picked in samples:
        chosen, gram = refit(pairs.take(picked))
        fit = chosen.direct
        if not fit.valid.all():
            continue
        try:
            mix, slopes = fit.paper_scaling()
            at_every_pair = gram.product(fit.rows, pairs.rows)(fit.proxies[:, 0])[0]
            factors = (mix @ at_every_pair).T
            matrix = rotation.onto(factors, reference)
        except ValueError:
            continue
        params = np.r_[fit.intercept, slopes]
        aligned = rotation.rotate(factors, params, matrix, reference.mean(axis=0))[1]
        if fit.control_slopes is not None:
            aligned = np.r_[aligned, fit.control_slopes[0]]
        # A pair that was drawn twice gets both weights.
        weights = np.bincount(picked, fit.weights[0], len(pairs.rows)).astype(float)
        draws.append(Draw(aligned, weights, chosen.kernel, chosen.relevance))
    return draws


def _block_length(pairs: Pairs, asked: int | None) -> int:
    n = len(np.unique(pairs.times))
    if asked is None:
        return min(n // 2, pairs.horizon + round(n ** (1 / 3)))
    if whole_number(asked, "block_length", 1) > n // 2:
        unit = "pairs" if pairs.pooled is None else "dates"
        raise ValueError(f"block_length must be at most half of the {n} {unit}.")
    return int(asked)


def _effects_of(fit: FittedFilter, draws: list[Draw]) -> Array:
    """Return ``(2, draws, variables)``."""
    weights = np.array([draw.weights for draw in draws])
    slopes = np.array([draw.coefficients[1 + fit.n_factors :] for draw in draws])
    if fit.chosen.relevance is None:  # then all draws share the kernel's gradient
        return derivatives(fit, fit.chosen, weights, slopes)
    each = []
    for k, draw in enumerate(draws):
        chosen = fit.chosen.with_kernel(draw.kernel, draw.relevance)
        each.append(derivatives(fit, chosen, weights[k], slopes[k]))
    return np.stack(each, axis=1)


def bootstrap(
    fit: FittedFilter,
    held_out: Callable[[], Array],
    reps: int,
    block_length: int | None,
    seed: Seed,
    normalized: bool,
) -> BootstrapResults:
    reps = whole_number(reps, "reps", 2)
    length = _block_length(fit.pairs, block_length)
    numbers = reps * (2 * len(fit.pairs.rows) + 4 * len(fit.data.names))
    require_memory(numbers, f"A bootstrap of {reps:,} draws", "Lower reps.")
    memorizes = fit.memorizes(held_out)
    if memorizes:
        warn(f"{MEMORIZED} These standard errors are noise.")

    own = Factors(fit)
    factors, params = own.values, own.coefficients(own.params, own.names)
    if normalized:
        factors, params, _ = own.normalized()
    resamples = resampler(fit.pairs, length, np.random.default_rng(seed))
    samples = (resamples() for _ in with_progress(range(reps), "draw"))
    refit = fit.estimator.refitter(fit.chosen, fit.data.fitted.x)
    draws = aligned_draws(refit, fit.pairs, np.asarray(factors), samples)
    failed = reps - len(draws)
    if failed:
        message = f"{failed} of {reps} draws do not support the factors"
        if len(draws) < 2:
            raise ValueError(f"{message}. Use fewer factors, or more data.")
        warn(f"{message}, and were left out.")

    return BootstrapResults(
        pd.Series(np.asarray(params), ["const", *own.names, *fit.controls.index]),
        np.array([draw.coefficients for draw in draws]),
        marginal_effects(fit),
        _effects_of(fit, draws).std(axis=1, ddof=1),
        failed,
        memorizes,
    )


class BootstrapResults(Storable):
    """The result of `K3PRFResults.bootstrap`.

    Its intervals are the estimate ± a normal quantile times the bootstrap standard error.
    They describe sampling variation around what the filter tends to estimate. They do not
    allow for its bias, nor for the tuning.

    Attributes
    ----------
    draws : DataFrame
        The coefficients of each usable draw, once its factors are rotated onto the fit's.
    n_failed : int
        The number of draws left out because their factors could not be estimated.
    """

    def __init__(
        self,
        params: pd.Series,
        draws: Array,
        effects: pd.DataFrame,
        effect_errors: Array,
        n_failed: int,
        memorized: bool,
    ) -> None:
        self._params, self._effects = params, effects
        self._effect_errors = effect_errors
        self.draws = pd.DataFrame(draws, columns=params.index)
        self.n_failed = n_failed
        self._memorized = memorized

    def _content(self) -> Content:
        arguments = {
            "params": self._params,
            "draws": self.draws.to_numpy(),
            "effects": self._effects,
            "effect_errors": self._effect_errors,
            "n_failed": self.n_failed,
            "memorized": self._memorized,
        }
        return {"kind": "bootstrap", "arguments": arguments}

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``estimate``, ``se``, ``lower`` and ``upper`` for each coefficient.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the nominal coverage.

        Returns
        -------
        DataFrame
        """
        return _intervals(self._params, self.draws.std(), alpha)

    def marginal_effects(self, alpha: float = 0.05, at: str = "average") -> pd.DataFrame:
        """Return the same columns as `summary_frame` for each marginal effect.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the nominal coverage.
        at : {"average", "latest"}
            Over the training rows, or at the last row.

        Returns
        -------
        DataFrame
        """
        errors = self._effect_errors[EFFECTS.index(one_of(at, "at", EFFECTS))]
        return _intervals(self._effects[at], errors, alpha)

    def _caption(self) -> str:
        counts = f"{len(self.draws)} draws, {self.n_failed} failed"
        caption = f"Block bootstrap, {counts}; 95% intervals"
        if self._memorized:
            caption += ". The fit memorizes the sample, so they are noise."
        return caption

    def __repr__(self) -> str:
        return f"{self._caption()}\n{self.summary_frame()}"

    def _repr_html_(self) -> str:
        return f"<p>{self._caption()}</p>{self.summary_frame()._repr_html_()}"


def _intervals(estimate: pd.Series, se: Any, alpha: float) -> pd.DataFrame:
    reach = normal_quantile(between(alpha, "alpha", 0, 1)) * se
    ends = {"lower": estimate - reach, "upper": estimate + reach}
    return pd.DataFrame({"estimate": estimate, "se": se, **ends})


RESTORERS["bootstrap"] = lambda content: BootstrapResults(**content["arguments"])
