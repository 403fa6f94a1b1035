"""How the filter's results are fitted for further steps and folds, and stored."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Self, cast

import numpy as np

from k3prf._base.effects import Explained
from k3prf._base.model import Model
from k3prf._base.saved_data import data_content, kernel_content
from k3prf._base.storage import Content
from k3prf._core import inference
from k3prf._core.direct import DirectFit, fit_direct, remove_lags, require_valid
from k3prf._core.gram import Gram
from k3prf._core.landmarks import gram_of
from k3prf._core.pairs import Pairs
from k3prf._input.model_data import ModelData
from k3prf._runtime.progress import with_progress
from k3prf._runtime.types import Array, Rows
from k3prf.kernels import Kernel


class Search(NamedTuple):
    """What each fit of a model chooses among, and how."""

    family: Kernel
    counts: tuple[int, ...]
    cv: str
    landmarks: tuple[int, int] | None = None  # how many were asked for, and their seed
    points: Rows | None = None  # the landmarks, unless the filter is exact


class Fits(Explained):
    """The fit at the model's horizon, and the way to make the others."""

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

    @property
    def _residuals(self) -> Array:
        return self._fit.resid[0]


def proxy_moments(results: Fits) -> tuple[Kernel | None, Array, Array]:
    """Return the kernel, Z′JZ / T and Z′JKJZ / T², from which the theorems' limits come.

    The kernel is None unless the fit is of given proxies on raw, paired rows.
    """
    data, fit = results._data, results._fit  # noqa: SLF001
    z, kz, t = fit.proxies[:, 0], fit.products[:, 0], results.nobs
    plain = data.proxies and data.scaler.scale is None and not data.horizon
    return results.kernel if plain else None, z @ z.T / t, kz @ z.T / t**2
