"""What the methods for tests and the bootstrap return."""

from typing import Any, NamedTuple

import pandas as pd

from k3prf._core.distribution import normal_quantile
from k3prf._runtime.checks import between, one_of
from k3prf._runtime.types import Array

EFFECTS = ("average", "latest")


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


class BootstrapResults:
    """The result of ``bootstrap``. Intervals are the estimate ± z standard errors.

    They describe sampling variation around what the filter tends to estimate. They do
    not allow for its bias, nor for the tuning.

    Attributes
    ----------
    draws : DataFrame
        The aligned coefficients of each usable draw.
    n_failed : int
        The draws left out because they did not support the factors.
    """

    _memorized = False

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
        self.n_failed, self._memorized = n_failed, memorized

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
        noise = ". The fit memorizes the sample, so they are noise." * self._memorized
        return f"Block bootstrap, {counts}; 95% intervals{noise}"

    def __repr__(self) -> str:
        return f"{self._caption()}\n{self.summary_frame()}"

    def _repr_html_(self) -> str:
        return f"<p>{self._caption()}</p>{self.summary_frame()._repr_html_()}"


def _intervals(estimate: pd.Series, se: Any, alpha: float) -> pd.DataFrame:
    reach = normal_quantile(between(alpha, "alpha", 0, 1)) * se
    ends = {"lower": estimate - reach, "upper": estimate + reach}
    return pd.DataFrame({"estimate": estimate, "se": se, **ends})
