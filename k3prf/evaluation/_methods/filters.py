"""Methods built on the filter."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from k3prf._core import combination, tuning
from k3prf._core.auto import fit_auto
from k3prf._core.direct import DirectFit, factor_counts, fit_direct, require_valid
from k3prf._core.distribution import skewed_quantile, symmetric_quantile
from k3prf._core.gram import Gram
from k3prf._core.inference import apart, held_out_errors
from k3prf._core.pairs import Pairs, with_controls
from k3prf._core.spread import fit_spread
from k3prf._core.target import Targets
from k3prf._runtime.checks import one_of, whole_number
from k3prf._runtime.types import Array, Rows
from k3prf.evaluation._task import BuiltIn, Problem, Window
from k3prf.kernels import as_kernel


class _Setup(NamedTuple):
    """What a model's results would hold, for a batch of targets."""

    gram: Any
    pairs: Pairs
    lags: Array  # at the new rows
    estimate: Callable[[Pairs, Pairs | None], Any]  # from pairs, and those held out

    def forecast(self, new: Rows) -> Array:
        return self.estimate(self.pairs, None).predict(self.gram, new, self.lags)

    def errors(self) -> Array:
        def forecast(known: Pairs, held: Pairs) -> Array:
            return self.estimate(known, held).predict(self.gram, held.rows, held.linear)

        return held_out_errors(self.pairs, forecast)[0]


class _Refitted(BuiltIn):
    """A method whose quantiles come from errors on held-out blocks."""

    def _setup(self, problem: Problem) -> _Setup:
        raise NotImplementedError

    def _solve(self, problem: Problem) -> Array:
        return self._setup(problem).forecast(problem.new).T

    def _quantiles(self, problem: Problem, levels: Sequence[float]) -> Array:
        setup = self._setup(problem)
        errors = setup.errors()
        return setup.forecast(problem.new).T + [
            symmetric_quantile(errors, q) for q in levels
        ]


@dataclass(frozen=True)
class KernelFilter(_Refitted):
    """The filter, in any specification: the methods ``"k3prf"`` and ``"3prf"``.

    Parameters
    ----------
    kernel, n_factors, lags, standardize
        As in `k3prf.K3PRF`.
    proxies, controls : str or sequence of str, optional
        The columns that serve as theory-guided proxies, and as controls.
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
    controls: Sequence[Hashable] | None = None

    def __post_init__(self) -> None:
        for role in ("proxies", "controls"):
            if (names := getattr(self, role)) is not None:
                names = [names] if isinstance(names, str) else names
                object.__setattr__(self, role, tuple(names) or None)
        as_kernel(self.kernel)
        self._counts()
        whole_number(self.lags, "lags")
        one_of(self.cv, "cv", tuning.SCHEMES)

    def _counts(self) -> tuple[int, ...]:
        return factor_counts(self.n_factors, len(self.proxies) if self.proxies else None)

    def _setup(self, problem: Problem) -> _Setup:
        gram = problem.window.gram(as_kernel(self.kernel), self.standardize)
        z, c = map(problem.columns, (self.proxies, self.controls))
        plain = not (self.lags or self.proxies or self.controls)
        pairs = problem.plain if plain else problem.pairs(self.lags, z, c)
        at_origin = with_controls(
            problem.new_lags(self.lags), c if c is None else c[:, problem.new]
        )
        if np.isnan(at_origin).any():
            raise ValueError("Some controls are missing at the origin.")

        def estimate(known: Pairs, held: Pairs | None) -> DirectFit:
            fit = fit_direct(gram, known, self._counts(), self.cv)
            return require_valid(fit) if held is None else fit

        return _Setup(gram, pairs, at_origin, estimate)


class Combination(_Refitted):
    """`k3prf.Ensemble`."""

    def _gram(self, window: Window) -> Gram:
        x = combination.clip_predictors(window.x)
        return Gram(x, combination.bandwidths(window.known(x)), reused=True)

    def _setup(self, problem: Problem) -> _Setup:
        window, lags = problem.window, combination.LAGS
        gram = window.shared(self, lambda: self._gram(window))
        one_step = replace(problem, horizon=1).pairs(lags)

        def estimate(known: Pairs, held: Pairs | None) -> combination.CombinedFit:
            steps = one_step if held is None else apart(one_step, held)
            return combination.fit_combination(gram, known, steps, problem.aggregate)

        return _Setup(gram, problem.pairs(lags), problem.new_lags(lags), estimate)


class Auto(_Refitted):
    """`k3prf.AutoK3PRF`."""

    def _targets(self, problem: Problem) -> Targets:
        def choose() -> Targets:
            return Targets.at(
                problem.series, int(problem.new[0]), "auto", problem.aggregate
            )

        # Without look-ahead, every horizon has the same series.
        return problem.window.shared(("targets", problem.series.tobytes()), choose)

    def _setup(self, problem: Problem) -> _Setup:
        views, targets = problem.window.memory(), self._targets(problem)
        pairs = targets.pairs(problem.window.usable[: problem.new[0]], problem.horizon)
        return _Setup(
            views, pairs, targets.lags(problem.new), partial(fit_auto, views, targets)
        )

    def _quantiles(self, problem: Problem, levels: Sequence[float]) -> Array:
        setup, targets, new = self._setup(problem), self._targets(problem), problem.new
        spread = fit_spread(setup.gram, targets, setup.pairs, setup.errors())
        errors = np.array([skewed_quantile(spread.errors, q) for q in levels]).T
        errors *= spread.scale(setup.gram.features[new], new)
        return targets.transform.undo(
            targets.transform.levels(setup.forecast(new)) + errors
        ).T
