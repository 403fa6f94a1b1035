"""The filter and the paper's competitors, as backtest methods."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from k3prf._checks import one_of, optional, whole_number
from k3prf._core import combination, tuning
from k3prf._core.components import kernel_components, principal_components
from k3prf._core.direct import factor_counts, fit_direct, require_pairs, require_valid
from k3prf._core.gram import Gram
from k3prf._core.least_squares import ols_forecast, regress
from k3prf._core.pairs import Pairs
from k3prf._core.scaling import Scaler
from k3prf._core.types import Array, Rows
from k3prf._memory import require_memory
from k3prf.evaluation._task import Method, Task, Window
from k3prf.kernels import _as_kernel


@dataclass(frozen=True)
class KernelFilter(Method):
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
        _as_kernel(self.kernel)
        self._counts()
        whole_number(self.lags, "lags")
        one_of(self.cv, "cv", tuning.SCHEMES)

    def _counts(self) -> tuple[int, ...]:
        return factor_counts(
            self.n_factors, len(self.proxies) if self.proxies else None
        )

    def forecast(self, task: Task) -> Array:
        gram = task._window.gram(_as_kernel(self.kernel), self.standardize)
        plain = not self.lags and not self.proxies
        pairs = task._plain if plain else task._pairs(self.lags, self.proxies)
        fit = require_valid(fit_direct(gram, pairs, self._counts(), self.cv))
        return fit.predict(gram, task._new, task._new_lags(self.lags)).T


class Combination(Method):
    """`k3prf.Ensemble`."""

    def _gram(self, window: Window) -> Gram:
        x = combination.clip_predictors(window.x)
        return Gram(x, combination.bandwidths(window.known(x)))

    def forecast(self, task: Task) -> Array:
        window, lags = task._window, combination.LAGS
        gram = window.shared(self, lambda: self._gram(window))
        one_step = replace(task, horizon=1)._pairs(lags)
        fit = combination.fit_combination(
            gram, task._pairs(lags), one_step, task._aggregate
        )
        return fit.predict(gram, task._new, task._new_lags(lags)).T


class Mean(Method):
    """The mean of the training targets."""

    def forecast(self, task: Task) -> Array:
        return task.y.mean(axis=0)


def _regress_on(features: Array, pairs: Pairs, new: Rows) -> Array:
    """Return ``(targets, new rows)`` by OLS on ``(features, rows of the window)``."""
    require_pairs(pairs, len(features) + 2)
    return ols_forecast(pairs.y, features.take(pairs.rows, axis=1), features[:, new])


def _tuned(
    pairs: Pairs, new: Rows, candidates: Sequence[Callable[..., Array]]
) -> Array:
    """Forecast each target with the candidate that scores best on the two halves."""
    choice = np.zeros(len(pairs.y), np.intp)
    if len(candidates) > 1:
        scores = []
        for train, test in tuning.splits(pairs, "halves", 3):
            known, held = pairs.take(train), pairs.take(test)
            forecasts = np.array([predict(known, held.rows) for predict in candidates])
            scores.append(tuning.held_out_r2(forecasts, held.y, known.y.mean(axis=1)))
        choice = tuning.best(tuning.mean_score(scores))
    out = np.empty((len(new), len(pairs.y)))
    for k in np.unique(choice):
        out[:, choice == k] = candidates[k](pairs, new)[choice == k].T
    return out


def _components(window: Window, count: int | None, squares: bool = False) -> Array:
    def compute() -> Array:
        x = window.x
        if squares:
            x = np.hstack([x, x**2])
            scaler = Scaler.learn(window.known(x), "raise", standardize=True)
            x = scaler.apply(scaler.select(x))[0]
        return principal_components(window.known(x), x, count)

    return window.shared(("components", count, squares), compute)


def _check_count(value: int | None, name: str, minimum: int) -> None:
    if value is not None:
        whole_number(value, name, minimum)


@dataclass(frozen=True)
class PCA(Method):
    """Regression on principal components: ``"pca"``, ``"sq-pc"`` and ``"pc-sq"``.

    Components come from all rows known at the origin.

    Parameters
    ----------
    n_factors : int, optional
        By default Ahn and Horenstein's eigenvalue ratio chooses from 1 to 8.
    squares : {None, "predictors", "factors"}
        Take the components of [X, X²] (Sq-PC), or regress on [F, F²] (PC-Sq).
    """

    n_factors: int | None = None
    squares: str | None = None

    def __post_init__(self) -> None:
        _check_count(self.n_factors, "n_factors", 1)
        one_of(self.squares, "squares", (None, "predictors", "factors"))

    def forecast(self, task: Task) -> Array:
        f = _components(task._window, self.n_factors, self.squares == "predictors")
        features = np.vstack([f, f**2]) if self.squares == "factors" else f
        return _regress_on(features, task._plain, task._new).T


@dataclass(frozen=True)
class KernelPCA(Method):
    """Regression on kernel principal components: ``"kpca"``.

    The kernel is tuned on the two halves, as for the filter. Components come from the
    training rows alone, since a local kernel could spend one on the last few rows.

    Parameters
    ----------
    kernel : str, kernel or callable, default "gaussian"
        As in `k3prf.K3PRF`.
    n_factors : int, optional
        By default the eigenvalue ratio chooses from 1 to 8, for each kernel.
    """

    kernel: str | Callable[..., ArrayLike] = "gaussian"
    n_factors: int | None = None

    def __post_init__(self) -> None:
        _as_kernel(self.kernel)
        _check_count(self.n_factors, "n_factors", 1)

    def forecast(self, task: Task) -> Array:
        window = task._window
        require_pairs(task._plain, 3)
        require_memory(5 * len(window.x) ** 2, "Kernel PCA", "Use a shorter window.")
        gram = window.gram(_as_kernel(self.kernel))
        base = window.shared(
            (gram, "base"), lambda: gram.kernels[0]._base(gram.x, gram.x)
        )

        def candidate(k: int) -> Callable[[Pairs, Rows], Array]:
            def components(rows: Rows, new: Rows) -> tuple[Array, Array]:
                inside, across = base[np.ix_(rows, rows)], base[np.ix_(rows, new)]
                finish = gram.kernels[k]._finish
                blocks = finish(inside, inside), finish(across, across)
                return kernel_components(*blocks, self.n_factors)

            def predict(pairs: Pairs, new: Rows) -> Array:
                key = (gram, k, self.n_factors, pairs.rows.tobytes(), new.tobytes())
                old, fresh = window.shared(key, lambda: components(pairs.rows, new))
                return ols_forecast(pairs.y, old, fresh)

            return predict

        smoothest_first = reversed(range(len(gram.kernels)))
        return _tuned(task._plain, task._new, list(map(candidate, smoothest_first)))


@dataclass(frozen=True)
class Autoencoder(Method):
    """Regression on the latent layer of a neural autoencoder: ``"ae"``.

    One network for each latent size learns to reconstruct the rows known at the
    origin. Each target takes the size that forecasts best on the two halves.

    Parameters
    ----------
    latent : sequence of int, default (1, 2, 3, 5, 8)
        The latent sizes to choose among.
    hidden : sequence of int, default (32,)
        The encoder's hidden tanh layers, which the decoder mirrors.
    epochs : int, default 200
        Passes of Adam over the rows.
    seed : int, default 0
        For the initial weights.
    """

    latent: Sequence[int] = (1, 2, 3, 5, 8)
    hidden: Sequence[int] = (32,)
    epochs: int = 200
    seed: int = 0

    def __post_init__(self) -> None:
        optional("sklearn.neural_network", "sklearn")
        for name in ("latent", "hidden"):
            sizes = np.atleast_1d(getattr(self, name)).tolist()
            object.__setattr__(
                self, name, tuple(whole_number(s, name, 1) for s in sizes)
            )
        whole_number(len(self.latent), "The number of latent sizes", 1)
        whole_number(self.epochs, "epochs", 1)
        whole_number(self.seed, "seed")

    def _encode(self, window: Window, size: int) -> Array:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.neural_network import MLPRegressor

        network = MLPRegressor(
            hidden_layer_sizes=(*self.hidden, size, *self.hidden[::-1]),
            activation="tanh",
            learning_rate_init=0.01,
            max_iter=self.epochs,
            n_iter_no_change=self.epochs,
            random_state=self.seed,
        )
        known = window.known(window.x)
        with warnings.catch_warnings():
            # The number of epochs is fixed, so reaching it is no news.
            warnings.simplefilter("ignore", ConvergenceWarning)
            network.fit(known, known if known.shape[1] > 1 else known[:, 0])
        codes = window.x
        for layer in range(len(self.hidden) + 1):
            codes = np.tanh(codes @ network.coefs_[layer] + network.intercepts_[layer])
        return codes.T

    def forecast(self, task: Task) -> Array:
        def candidate(size: int) -> Callable[[Pairs, Rows], Array]:
            window = task._window
            codes = window.shared((self, size), lambda: self._encode(window, size))
            return lambda pairs, new: _regress_on(codes, pairs, new)

        # A short window cannot score the larger sizes.
        most = max(min(self.latent), len(task.y) // 2 - 2)
        sizes = [size for size in self.latent if size <= most]
        return _tuned(task._plain, task._new, list(map(candidate, sizes)))


@dataclass(frozen=True)
class AR(Method):
    """A direct autoregression for each horizon: ``"ar"``.

    Parameters
    ----------
    lags : int, optional
        By default BIC chooses it on a common sample, for each target and horizon.
    max_lags : int, default 8
        The most lags that BIC considers, and at most a quarter of the pairs.
    """

    lags: int | None = None
    max_lags: int = 8

    def __post_init__(self) -> None:
        _check_count(self.lags, "lags", 0)
        whole_number(self.max_lags, "max_lags", 1)

    def _factors(self, window: Window) -> Array:
        return np.empty((0, len(window.x)))

    def forecast(self, task: Task) -> Array:
        factors = self._factors(task._window)

        def design(lags: Array, rows: Rows) -> Array:
            shared = np.broadcast_to(
                factors[:, rows], (len(lags), len(factors), len(rows))
            )
            return np.concatenate([shared, lags], axis=1)

        if self.lags is None:
            most = min(self.max_lags, len(task.y) // 4)
            pairs = task._pairs(most)
            require_pairs(pairs, len(factors) + most + 2)
            sums = regress(pairs.y, design(pairs.lags, pairs.rows)).residual_sums()
            n, sums = len(pairs.rows), sums[len(factors) :]
            bic = (
                n * np.log(sums.clip(1e-300)) + np.log(n) * np.arange(most + 1)[:, None]
            )
            orders = bic.argmin(axis=0)
        else:
            orders = np.full(len(task._series), self.lags)
        out = np.empty((len(task._new), len(orders)))
        for order in np.unique(orders):
            part = task._subset(orders == order)
            pairs = part._pairs(order)
            require_pairs(pairs, len(factors) + order + 2)
            old = design(pairs.lags, pairs.rows)
            new = design(part._new_lags(order), task._new)
            out[:, orders == order] = ols_forecast(pairs.y, old, new).T
        return out


@dataclass(frozen=True)
class DiffusionIndex(AR):
    """Regression on principal components and the target's lags: ``"di"``.

    Parameters
    ----------
    lags, max_lags
        As in `AR`.
    n_factors : int, optional
        As in `PCA`.
    """

    n_factors: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_count(self.n_factors, "n_factors", 1)

    def _factors(self, window: Window) -> Array:
        return _components(window, self.n_factors)


class Regressor(Method):
    """A scikit-learn regressor, fitted afresh to each target."""

    def __init__(self, estimator: Any, seed: int) -> None:
        self.estimator = optional("sklearn.base", "sklearn").clone(estimator)
        unseeded = [
            name
            for name, value in self.estimator.get_params().items()
            if name.endswith("random_state") and value is None
        ]
        self.estimator.set_params(**dict.fromkeys(unseeded, seed % 2**32))

    def forecast(self, task: Task) -> Array:
        from sklearn.base import clone

        # Some estimators work in place, so each gets its own copies.
        fits = (clone(self.estimator).fit(task.x.copy(), y.copy()) for y in task.y.T)
        return np.column_stack([fit.predict(task.x_new.copy()) for fit in fits])
