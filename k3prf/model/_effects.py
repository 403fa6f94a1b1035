"""What each predictor does to the filter's forecast."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from k3prf._base.effects import EFFECTS
from k3prf._base.naming import ByName, Words
from k3prf._core.sample import Origins
from k3prf._output import plots
from k3prf._runtime.checks import listing, whole_number
from k3prf._runtime.types import Array
from k3prf.kernels import Kernel
from k3prf.model._estimator import Chosen
from k3prf.model._factors import Factors

_AVERAGED_PAIRS = 2000
_GRID_POINTS = 40


def _mean_gradient(kernel: Kernel, a: Array, b: Array) -> Array:
    """Return, for each row of `a`, the mean over rows of `b` of dk(a, b)/db."""
    total = np.zeros_like(a)
    step = max(1, 4_000_000 // len(a))
    for start in range(0, len(b), step):
        total += kernel.gradient(a, b[start : start + step])
    return total / len(b)


def _grid_over(observed: Array) -> Array:
    """Return the distinct values if they are few, and else a grid without the tails."""
    distinct = np.unique(observed)
    if len(distinct) <= _GRID_POINTS:
        return distinct
    low, high = np.quantile(observed, [0.01, 0.99])
    if low == high:
        low, high = distinct[[0, -1]]
    return np.linspace(low, high, _GRID_POINTS)


class Effects(Factors):
    """The forecast as a function of each predictor."""

    @property
    def relevance(self) -> pd.Series | Array | None:
        """Each predictor's weight inside the kernel, or None unless ``relevance=True``.

        The largest is 1. The kernel sees each predictor, after any standardizing, times
        its weight, so a weight near 0 removes the predictor.

        Examples
        --------
        The target is a quadratic function of the first of five predictors.

        >>> import numpy as np, pandas as pd
        >>> from k3prf import K3PRF
        >>> rng = np.random.default_rng(0)
        >>> x = pd.DataFrame(rng.standard_normal((200, 5)), columns=list("abcde"))
        >>> y = x["a"] + x["a"] ** 2 + rng.standard_normal(200)
        >>> res = K3PRF(y, x, horizon=0, relevance=True).fit()
        >>> res.relevance.round(1).to_dict()
        {'a': 1.0, 'b': 0.0, 'c': 0.1, 'd': 0.0, 'e': 0.0}
        """
        weights = self._chosen.relevance
        return None if weights is None else self._vector(weights, self._data.names)

    def plot_relevance(
        self,
        top: int = 15,
        ax: plots.Axes | None = None,
        *,
        descriptions: ByName | None = None,
    ) -> plots.Figure:
        """Plot the largest weights of `relevance`.

        Parameters
        ----------
        top : int, default 15
            How many predictors to show.
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        descriptions : mapping or Series, optional
            Words to show for the series' names. FRED-MD's have theirs by default.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if self._chosen.relevance is None:
            raise ValueError(
                "No weights were learnt. Fit with relevance=True, or use plot_effects()."
            )
        weights = pd.Series(self._chosen.relevance, self._data.names)
        shown = weights.nlargest(whole_number(top, "top", 1))
        words = Words(self._data.names, descriptions)
        return plots.relevance(shown.rename(words), words(self.model.endog_names), ax)

    @property
    def _variables(self) -> list[Hashable]:
        """The predictors, then the controls that are not among them."""
        return list(dict.fromkeys([*self._data.names, *self._controls.index]))

    def _latest_rows(self) -> Array:
        """Return the last usable row; in a pooled panel, all those of the last date."""
        data = self._data
        if data.pooled is None:
            return data.predictors().known[-1:]
        dates = data.pooled.dates
        return data.x[data.usable & (dates == dates[data.usable].max())]

    def _effects(self, chosen: Chosen, weights: Array, control_slopes: Array) -> Array:
        """Return ``(2, ..., variables)``: derivatives on average, and at the last row."""
        data, names = self._data, self._variables
        # The kernel sees relevance × x / scale, which the chain rule brings down.
        per_unit = chosen.rescaled(np.ones(len(data.names)))
        if data.scaler.scale is not None:
            per_unit = per_unit / data.scaler.scale
        points, weights = chosen.gram(data.fitted.x).expansion(self._fit.rows, weights)
        effects = np.zeros((2, *weights.shape[:-1], len(names)))
        # The forecast is Σ_i w_i k(x_i, x), so its gradient is Σ_i w_i dk(x_i, x)/dx.
        for k, rows in enumerate([data.x[self._fit.rows], self._latest_rows()]):
            gradient = _mean_gradient(chosen.kernel, points, chosen.rescaled(rows))
            effects[k, ..., : len(data.names)] = weights @ gradient * per_unit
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
            ``latest`` at the last usable row, or over the last date of a pooled panel.

        Examples
        --------
        The target is a quadratic function of the first of five predictors.

        >>> import numpy as np, pandas as pd
        >>> from k3prf import K3PRF
        >>> rng = np.random.default_rng(0)
        >>> x = pd.DataFrame(rng.standard_normal((200, 5)), columns=list("abcde"))
        >>> y = x["a"] + x["a"] ** 2 + rng.standard_normal(200)
        >>> res = K3PRF(y, x, horizon=0, n_factors=3).fit()
        >>> res.marginal_effects().round(2)
           average  latest
        a     0.70    3.22
        b     0.05    0.29
        c    -0.04   -0.53
        d    -0.04    0.20
        e     0.04    0.11
        """
        slopes = self._controls.to_numpy()
        values = self._effects(self._chosen, self._fit.weights[0], slopes)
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

    def _observed(self, name: Hashable) -> Array:
        """Return a predictor's or a control's values in the pairs, in its own units."""
        data = self._data
        if not isinstance(name, Hashable) or name not in self._variables:
            raise ValueError(
                f"{name!r} is not one of the predictors or controls in use. Name one of "
                f"{listing(map(repr, self._variables), 8)}."
            )
        if name in data.names:
            values = data.raw[self._pairs.rows, data.names.index(name)]
            return values[~np.isnan(values)]
        return np.asarray(self._pairs.controls)[self._controls.index.get_loc(name)]

    def partial_dependence(
        self, name: Hashable, values: ArrayLike | None = None
    ) -> pd.Series:
        """Return the mean forecast as one predictor moves, and all else stays as it was.

        The mean is over the training rows, or 2,000 evenly spaced ones. The target's
        lags stay fixed, and so do other columns of a formula that use the same variable.
        It describes the forecast, not cause and effect. Where predictors are strongly
        correlated, it takes the model to rows unlike any that it has seen.

        Parameters
        ----------
        name : str
            One of ``model.exog_names``, or a control.
        values : array_like, optional
            Where to set it, in its own units. By default 40 points from its 1st to its
            99th percentile, or its distinct values if there are no more than that.

        Returns
        -------
        Series
            The mean forecast, indexed by the predictor's value.

        Examples
        --------
        The target is a quadratic function of the first of five predictors.

        >>> import numpy as np, pandas as pd
        >>> from k3prf import K3PRF
        >>> rng = np.random.default_rng(0)
        >>> x = pd.DataFrame(rng.standard_normal((200, 5)), columns=list("abcde"))
        >>> y = x["a"] + x["a"] ** 2 + rng.standard_normal(200)
        >>> res = K3PRF(y, x, horizon=0, n_factors=3).fit()
        >>> res.partial_dependence("a", [-2, -1, 0, 1, 2]).round(1).to_dict()
        {-2.0: 2.4, -1.0: 0.1, 0.0: -0.1, 1.0: 2.2, 2.0: 5.5}
        """
        observed = self._observed(name)
        grid = _grid_over(observed) if values is None else np.array(values, float, ndmin=1)
        if grid.ndim > 1 or not np.isfinite(grid).all():
            raise ValueError("values must be a list of finite numbers.")
        data, chosen, gram = self._data, self._chosen, self._chosen_gram()
        pairs = self._pairs.thinned(_AVERAGED_PAIRS)
        x, linear = data.x[pairs.rows], pairs.linear.copy()

        means = []
        for value in grid:
            if name in data.names:
                column = data.names.index(name)
                as_row = np.full((1, len(data.names)), value)
                x[:, column] = data.scaler.apply(as_row)[0][0, column]
            if name in self._controls.index:
                linear[0, data.settings.lags + self._controls.index.get_loc(name)] = value
            origins = Origins(chosen.rescaled(x), linear)
            means.append(chosen.direct.predict(gram, origins).mean())
        return pd.Series(means, pd.Index(grid, name=name), name=self.model.endog_names)

    def plot_partial_dependence(
        self,
        names: Hashable | Sequence[Hashable] | None = None,
        ax: plots.Axes | Sequence[plots.Axes] | None = None,
        *,
        descriptions: ByName | None = None,
    ) -> plots.Figure:
        """Plot `partial_dependence`, with a tick for each observed value.

        Parameters
        ----------
        names : str or sequence of str, optional
            The predictors, one panel each. By default the three with the largest
            `relevance`, or else with the largest standardized effects.
        ax : matplotlib.axes.Axes or a sequence of them, optional
            Where to draw, one for each name.
        descriptions : mapping or Series, optional
            Words to show for the series' names. FRED-MD's have theirs by default.

        Returns
        -------
        matplotlib.figure.Figure
        """
        several: Any = self._most_important(3) if names is None else names
        is_name = isinstance(several, tuple) and several in self._variables
        if is_name or not pd.api.types.is_list_like(several):
            several = [several]
        words, curves = Words(self._data.names, descriptions), []
        for name in several:
            curve = self.partial_dependence(name).rename_axis(words(name))
            curves.append((curve.rename(words(curve.name)), self._observed(name)))
        return plots.partial_dependence(curves, ax)

    def _most_important(self, count: int) -> list[Hashable]:
        if self._chosen.relevance is None:
            sizes = self.marginal_effects(standardized=True).abs().max(axis=1)
        else:
            sizes = pd.Series(self._chosen.relevance, self._data.names)
        return list(sizes.nlargest(count).index)
