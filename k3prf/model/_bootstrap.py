"""The block bootstrap: its draws, and what it returns."""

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
from k3prf._runtime.checks import between, one_of
from k3prf._runtime.types import Array, Rows
from k3prf.kernels import Kernel
from k3prf.model import _rotation as rotation
from k3prf.model._estimator import Chosen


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
