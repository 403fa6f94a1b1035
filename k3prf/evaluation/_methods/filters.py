"""Methods built on the filter."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, replace

from numpy.typing import ArrayLike

from k3prf._core import combination, tuning
from k3prf._core.direct import factor_counts, fit_direct, require_valid
from k3prf._core.gram import Gram
from k3prf._runtime.checks import one_of, whole_number
from k3prf._runtime.types import Array
from k3prf.evaluation._task import BuiltIn, Problem, Window
from k3prf.kernels import as_kernel


@dataclass(frozen=True)
class KernelFilter(BuiltIn):
    """The filter, in any specification: the methods ``"k3prf"`` and ``"3prf"``.

    Parameters
    ----------
    kernel, n_factors, lags, standardize
        As in `k3prf.K3PRF`.
    proxies : str or sequence of str, optional
        The columns that serve as theory-guided proxies.
    cv : {"halves", "rolling"}
        As in `k3prf.K3PRF.fit`.
    """

    kernel: str | Callable[..., ArrayLike] = "gaussian"
    _: KW_ONLY
    n_factors: int | str | None = None
    proxies: Sequence[Hashable] | None = None
    lags: int = 0
    standardize: bool = True
    cv: str = "halves"

    def __post_init__(self) -> None:
        if self.proxies is not None:
            names = [self.proxies] if isinstance(self.proxies, str) else self.proxies
            object.__setattr__(self, "proxies", tuple(names) or None)
        as_kernel(self.kernel)
        self._counts()
        whole_number(self.lags, "lags")
        one_of(self.cv, "cv", tuning.SCHEMES)

    def _counts(self) -> tuple[int, ...]:
        return factor_counts(self.n_factors, len(self.proxies) if self.proxies else None)

    def _solve(self, problem: Problem) -> Array:
        gram = problem.window.gram(as_kernel(self.kernel), self.standardize)
        plain = not self.lags and not self.proxies
        pairs = problem.plain if plain else problem.pairs(self.lags, self.proxies)
        fit = require_valid(fit_direct(gram, pairs, self._counts(), self.cv))
        return fit.predict(gram, problem.new, problem.new_lags(self.lags)).T


class Combination(BuiltIn):
    """`k3prf.Ensemble`."""

    def _gram(self, window: Window) -> Gram:
        x = combination.clip_predictors(window.x)
        return Gram(x, combination.bandwidths(window.known(x)))

    def _solve(self, problem: Problem) -> Array:
        window, lags = problem.window, combination.LAGS
        gram = window.shared(self, lambda: self._gram(window))
        one_step = replace(problem, horizon=1).pairs(lags)
        fit = combination.fit_combination(
            gram, problem.pairs(lags), one_step, problem.aggregate
        )
        return fit.predict(gram, problem.new, problem.new_lags(lags)).T
