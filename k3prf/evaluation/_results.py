"""The results of a backtest."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from k3prf import _archive, _plots
from k3prf._checks import between, listing, whole_number
from k3prf._core.types import Array, Seed
from k3prf._parallel import root_seed
from k3prf.evaluation import _scores

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

LOOK_AHEAD = (
    "This backtest has look-ahead: for h > 1 it trains on targets dated after the "
    "forecast origin, so it overstates what a forecaster could achieve."
)
_TESTS = ["nobs", "mse_ratio", "dm_statistic", "dm_pvalue", "cw_statistic", "cw_pvalue"]


@dataclass(frozen=True)
class Design:
    """What a backtest was asked to do."""

    methods: list[str]
    targets: list[Hashable]
    horizons: list[int]
    window: int
    scheme: str
    aggregate: str | None
    look_ahead: bool
    missing: str


def _place(value: Any, options: list[Any], kind: str) -> int:
    if value is None and len(options) == 1:
        return 0
    if value not in options:
        raise ValueError(
            f"Choose a {kind} among {listing(options, 12)}; got {value!r}."
        )
    return options.index(value)


def _labels(values: Sequence[Any]) -> pd.Index:
    return pd.Index(values, tupleize_cols=False)


class BacktestResults:
    """The results of `k3prf.backtest`.

    Scores use common dates: for each target and horizon, the origins at which all the
    methods compared have a forecast. A method with none there scores NaN, and takes
    no dates from the others.
    """

    def __init__(
        self,
        design: Design,
        dates: pd.Index,
        forecasts: Array,  # (methods, targets, horizons, origins)
        actual: Array,  # (targets, horizons, origins)
        benchmark: Array,
        failures: list[
            tuple[int, int, int, int, str]
        ],  # places in `forecasts`, and why
    ) -> None:
        self._design, self._dates, self._failures = design, dates, failures
        self._values, self._actual, self._benchmark = forecasts, actual, benchmark

    @property
    def look_ahead(self) -> bool:
        """Whether the backtest trained on targets dated after the origin."""
        return self._design.look_ahead

    def _marked(self, text: str) -> str:
        return f"{text} (look-ahead)".lstrip() if self.look_ahead else text

    def _keys(self, m: Any, t: Any, h: Any, o: Any) -> dict[str, Any]:
        design = self._design
        return {
            "target": _labels(design.targets)[t],
            "method": _labels(design.methods)[m],
            "horizon": np.array(design.horizons)[h],
            "origin": self._dates[design.window + o],
        }

    @cached_property
    def forecasts(self) -> pd.DataFrame:
        """One row for each forecast.

        The columns are ``target``, ``method``, ``horizon``, ``origin``, ``date``,
        ``forecast``, ``actual`` and ``benchmark``, the mean of the training targets.
        With look-ahead, a last column ``look_ahead`` says so.
        """
        design, (methods, targets, _, origins) = self._design, self._values.shape
        ends = design.window + np.add.outer(design.horizons, np.arange(origins))
        made = np.broadcast_to(ends < len(self._dates), (targets, methods, *ends.shape))
        t, m, h, o = np.nonzero(made)
        table = pd.DataFrame(
            {
                **self._keys(m, t, h, o),
                "date": self._dates[ends[h, o]],
                "forecast": self._values[m, t, h, o],
                "actual": self._actual[t, h, o],
                "benchmark": self._benchmark[t, h, o],
            }
        )
        return table.assign(look_ahead=True) if self.look_ahead else table

    @cached_property
    def failures(self) -> pd.DataFrame:
        """One row for each forecast that could not be made, with the ``reason``."""
        places = np.array([row[:4] for row in self._failures], int).reshape(-1, 4)
        reasons = [row[4] for row in self._failures]
        table = pd.DataFrame({**self._keys(*places.T), "reason": reasons})
        return table.rename_axis(columns=self._marked("") or None)

    def _methods(self, methods: Sequence[str] | None) -> dict[str, int]:
        """Return the places of the named methods, by default all."""
        known = self._design.methods
        names = [methods] if isinstance(methods, str) else methods
        return {
            n: _place(n, known, "method") for n in (known if names is None else names)
        }

    def _errors(self, methods: Sequence[str] | None) -> tuple[list[str], Array]:
        """Return the methods, and their errors, which are NaN off the common dates."""
        places = self._methods(methods)
        errors = self._actual - self._values[list(places.values())]
        gaps = np.isnan(errors)
        lost = (gaps & ~gaps.all(axis=-1, keepdims=True)).any(axis=0)
        return list(places), np.where(lost, np.nan, errors)

    def _ratio(self, errors: Array, reference: Array, names: list[str]) -> pd.DataFrame:
        shared = ~np.isnan(errors + reference)
        top, bottom = (
            np.where(shared, e**2, 0).sum(axis=-1) for e in (errors, reference)
        )
        ratio = top / np.where(bottom > 0, bottom, np.nan)
        rows = [_labels(self._design.targets), names]
        return pd.DataFrame(
            ratio.swapaxes(0, 1).reshape(-1, ratio.shape[-1]),
            pd.MultiIndex.from_product(rows, names=["target", "method"]),
            pd.Index(self._design.horizons, name=self._marked("horizon")),
        )

    def r2(self, methods: Sequence[str] | None = None) -> pd.DataFrame:
        """Return the out-of-sample R², against the mean of each window's targets.

        Parameters
        ----------
        methods : sequence of str, optional
            The methods to compare; by default all.

        Returns
        -------
        DataFrame
            Rows (target, method), and one column for each horizon.
        """
        names, errors = self._errors(methods)
        return 1 - self._ratio(errors, self._actual - self._benchmark, names)

    def relative_mse(self, reference: str = "ar") -> pd.DataFrame:
        """Return each method's mean squared error over that of one method.

        Parameters
        ----------
        reference : str, default "ar"
            The method in the denominator.

        Returns
        -------
        DataFrame
            Shaped like `r2`. Values below 1 beat the reference.
        """
        names, errors = self._errors(None)
        return self._ratio(errors, errors[_place(reference, names, "method")], names)

    def win_shares(
        self,
        tolerance: float = 0,
        horizons: Sequence[int] | None = None,
        methods: Sequence[str] | None = None,
    ) -> pd.Series:
        """Return the percentage of targets and horizons at which each method is best.

        Parameters
        ----------
        tolerance : float, default 0
            A method also wins if its R² falls short of the best by at most this
            percentage of the best's absolute value. Shares can then exceed 100 in sum.
        horizons, methods : sequence, optional
            Those to include; by default all.

        Returns
        -------
        Series
        """
        r2, known = self.r2(methods), self._design.horizons
        if horizons is not None:
            r2 = r2.iloc[:, [_place(h, known, "horizon") for h in np.ravel(horizons)]]
        groups = r2.groupby("method", sort=False)
        wide = pd.DataFrame({name: rows.to_numpy().ravel() for name, rows in groups})
        shares = _scores.win_shares(wide, tolerance).rename_axis("method")
        return shares.rename(self._marked("wins, %"))

    def _cells(self) -> list[tuple[int, int, Hashable, int]]:
        return [
            (t, h, target, horizon)
            for t, target in enumerate(self._design.targets)
            for h, horizon in enumerate(self._design.horizons)
        ]

    def _table(self, rows: dict[Any, Any], names: list[str], columns: list[str]) -> Any:
        index = pd.MultiIndex.from_tuples(rows, names=names)
        table = pd.DataFrame(list(rows.values()), index, columns)
        return table.rename_axis(columns=self._marked("") or None)

    def compare(self, method: str, reference: str) -> pd.DataFrame:
        """Test whether two methods are equally accurate, on the dates that both have.

        Parameters
        ----------
        method, reference : str
            The Clark-West test suits a `method` that nests `reference`.

        Returns
        -------
        DataFrame
            Rows (target, horizon), with ``nobs``, ``mse_ratio``, and the statistics
            and p-values of two tests. Diebold-Mariano (``dm_``) is two-sided, and
            negative if `method` is better. Clark-West (``cw_``) is one-sided, and
            positive if `method` adds information. Both use a Newey-West variance and
            the correction of Harvey, Leybourne and Newbold, and are NaN with at most
            2h forecasts, or if the two methods' forecasts are the same.
        """
        errors, rows = self._errors([method, reference])[1][[0, -1]], {}
        for t, h, target, horizon in self._cells():
            pair = errors[:, t, h]
            first, second = pair[:, ~np.isnan(pair).any(axis=0)]
            rows[target, horizon] = _scores.accuracy_tests(first, second, horizon)
        return self._table(rows, ["target", "horizon"], _TESTS)

    def confidence_set(
        self, alpha: float = 0.1, reps: int = 1000, seed: Seed = 0
    ) -> pd.DataFrame:
        """Return the model confidence set of Hansen, Lunde and Nason. Needs arch.

        Parameters
        ----------
        alpha : float, default 0.1
            The set holds the best methods with probability 1 − `alpha`.
        reps : int, default 1000
            Draws of the stationary bootstrap, whose mean block is max(h, √n).
        seed : int or Generator, default 0

        Returns
        -------
        DataFrame
            Rows (target, horizon, method), with ``pvalue`` and ``included``. With at
            most 2h forecasts the p-value is NaN, and no working method is excluded.
        """
        between(alpha, "alpha", 0, 1)
        reps, root = whole_number(reps, "reps", 1), root_seed(seed)
        (names, errors), rows = self._errors(None), {}
        for t, h, target, horizon in self._cells():
            seen = ~np.isnan(errors[:, t, h])
            working, pvalues = np.asarray(seen.any(axis=1)), np.full(len(names), np.nan)
            losses = errors[:, t, h][np.ix_(working, seen.any(axis=0))] ** 2
            pvalues[working] = _scores.confidence_pvalues(losses, horizon, reps, root)
            for name, works, pvalue in zip(names, working, pvalues, strict=True):
                rows[target, horizon, name] = [
                    pvalue,
                    bool(works and not pvalue <= alpha),
                ]
        return self._table(
            rows, ["target", "horizon", "method"], ["pvalue", "included"]
        )

    def _median_r2(self) -> pd.DataFrame:
        return self.r2().groupby("method", sort=False).median()

    def summary(self) -> Summary:
        """Describe the backtest: its R² by horizon, win shares, and failures.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        from k3prf.evaluation._summary import backtest_summary

        return backtest_summary(self)

    def to_latex(
        self, table: pd.DataFrame | pd.Series | None = None, digits: int = 3
    ) -> str:
        """Return a table as a LaTeX ``tabular`` for booktabs, with names escaped.

        Parameters
        ----------
        table : DataFrame or Series, optional
            Any table from these results; by default `r2`.
        digits : int, default 3

        Returns
        -------
        str
        """
        from k3prf._report import from_frame

        if not isinstance(table, pd.DataFrame | pd.Series | None):
            raise TypeError(
                "to_latex takes the table itself, as in bt.to_latex(bt.r2())."
            )
        frame = pd.DataFrame(self.r2() if table is None else table)
        form = f".{whole_number(digits, 'digits')}f"
        return from_frame(frame, "With look-ahead" * self.look_ahead, form).latex()

    def save(self, path: str | PathLike[str]) -> None:
        """Save the forecasts and failures, for `k3prf.load`. Methods are not saved.

        Parameters
        ----------
        path : path-like
        """
        parts = [
            self._dates,
            self._values,
            self._actual,
            self._benchmark,
            self._failures,
        ]
        _archive.write(
            path, {"kind": "backtest", "design": vars(self._design), "parts": parts}
        )

    @classmethod
    def _restore(cls, content: dict[str, Any]) -> BacktestResults:
        return cls(Design(**content["design"]), *content["parts"])

    def _path(self, target: Any, horizon: Any) -> tuple[int, int, pd.Index, str]:
        """Return a cell's places, the dates of its targets, and its description."""
        design = self._design
        t = _place(target, design.targets, "target")
        h = _place(horizon, design.horizons, "horizon")
        dates = self._dates[design.window + design.horizons[h] :]
        name = f"{design.targets[t]}, horizon {design.horizons[h]}"
        return t, h, dates, self._marked(name)

    def plot(
        self,
        target: Hashable | None = None,
        horizon: int | None = None,
        methods: Sequence[str] | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot forecasts against the actual values.

        Parameters
        ----------
        target, horizon : optional
            Each may be left out if the backtest has only one.
        methods : sequence of str, optional
            By default all.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        t, h, dates, title = self._path(target, horizon)
        actual = pd.Series(self._actual[t, h, : len(dates)], dates)
        paths = self._values[:, t, h, : len(dates)]
        chosen = {name: paths[m] for name, m in self._methods(methods).items()}
        return _plots.against_actual(actual, chosen, title, ax)

    def plot_r2(self, target: Hashable | None = None, ax: Axes | None = None) -> Figure:
        """Plot the out-of-sample R² by horizon.

        Parameters
        ----------
        target : optional
            By default, the median over all targets.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        targets = self._design.targets
        if target is None and len(targets) > 1:
            table, title = self._median_r2(), f"Median of {len(targets)} targets"
        else:
            name = targets[_place(target, targets, "target")]
            table, title = self.r2().xs(name, level="target"), str(name)
        return _plots.r2_by_horizon(table, self._marked(title), ax)

    def plot_loss(
        self,
        target: Hashable | None = None,
        horizon: int | None = None,
        reference: str = "ar",
        ax: Axes | None = None,
    ) -> Figure:
        """Plot cumulative squared error saved against one method: rising is better.

        Parameters
        ----------
        target, horizon : optional
            Each may be left out if the backtest has only one.
        reference : str, default "ar"
            The method to compare with.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        names, errors = self._errors(None)
        t, h, dates, title = self._path(target, horizon)
        losses = errors[:, t, h, : len(dates)] ** 2
        gains = losses[_place(reference, names, "method")] - losses
        saved = pd.DataFrame(gains.T, dates, names).drop(columns=reference).cumsum()
        return _plots.loss_saved(saved, reference, title, ax)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
