"""The results of a backtest."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from k3prf._base.storage import RESTORERS, Content, Saveable
from k3prf._input.timeline import Timeline
from k3prf._output import display, plots
from k3prf._output.tables import facts, from_frame
from k3prf._runtime.checks import between, whole_number
from k3prf._runtime.parallel import root_seed
from k3prf._runtime.types import Seed
from k3prf.evaluation import _scores
from k3prf.evaluation._record import Cell, Design, Record, place

LOOK_AHEAD = (
    "This backtest has look-ahead: for h > 1 it trains on targets dated after the "
    "forecast origin, so it overstates what a forecaster could achieve."
)
_TESTS = ["nobs", "mse_ratio", "dm_statistic", "dm_pvalue", "cw_statistic", "cw_pvalue"]


class BacktestResults(display.Tabulated, Saveable):
    """The results of `k3prf.backtest`.

    Scores use common dates: for each target and horizon, the origins at which all the
    methods compared have a forecast. A method with none there scores NaN, and takes
    no dates from the others.
    """

    def __init__(self, record: Record) -> None:
        self._record, self._design = record, record.design

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_record" not in state:  # a pickle of the first release
            parts = ["_design", "_dates", "_values", "_actual", "_benchmark", "_failures"]
            state["_record"] = Record(*(state[name] for name in parts))
        vars(self).update(state)

    def _content(self) -> Content:
        design, *parts = vars(self._record).values()
        return {"kind": "backtest", "design": vars(design), "parts": parts}

    @property
    def look_ahead(self) -> bool:
        """Whether the backtest trained on targets dated after the origin."""
        return self._design.look_ahead

    def _marked(self, text: str) -> str:
        return f"{text} (look-ahead)".lstrip() if self.look_ahead else text

    def _labelled(self, table: pd.DataFrame, columns: str = "") -> pd.DataFrame:
        return table.rename_axis(columns=self._marked(columns) or None)

    @cached_property
    def forecasts(self) -> pd.DataFrame:
        """One row for each forecast.

        The columns are ``target``, ``method``, ``horizon``, ``origin``, ``date``,
        ``forecast``, ``actual`` and ``benchmark``, the mean of the training targets.
        With look-ahead, a last column ``look_ahead`` says so.
        """
        table = self._record.forecast_table()
        return table.assign(look_ahead=True) if self.look_ahead else table

    @cached_property
    def quantiles(self) -> pd.DataFrame:
        """One row for each quantile: the keys of `forecasts`, ``level`` and ``value``."""
        table = self._record.quantile_table()
        return table.assign(look_ahead=True) if self.look_ahead else table

    @cached_property
    def failures(self) -> pd.DataFrame:
        """One row for each forecast that could not be made, with the ``reason``."""
        return self._labelled(self._record.failure_table())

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
        return self._labelled(1 - self._record.loss_ratio(methods, None), "horizon")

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
        (reference,) = self._record.methods([reference])
        return self._labelled(self._record.loss_ratio(None, reference), "horizon")

    def pinball(self, reference: str | None = None) -> pd.DataFrame:
        """Return the pinball loss of the quantiles, averaged over their levels.

        Parameters
        ----------
        reference : str, optional
            Divide by this method's loss.

        Returns
        -------
        DataFrame
            Shaped like `r2`, for the methods that have quantiles. Lower is better.
        """
        q = np.array(self._design.levels).reshape(-1, 1, 1, 1, 1)
        table = self._record.quantile_score(
            lambda u: np.maximum(q * u, (q - 1) * u).mean(0)
        )
        if reference is not None:
            names = list(table.index.unique("method"))
            theirs = table.iloc[place(reference, names, "method") :: len(names)]
            table = table / theirs.to_numpy().repeat(len(names), axis=0)
        return self._labelled(table, "horizon")

    def coverage(
        self, lower: float | None = None, upper: float | None = None
    ) -> pd.DataFrame:
        """Return the share of outcomes between two quantiles.

        Parameters
        ----------
        lower, upper : float, optional
            Two of the backtest's levels; by default the lowest and the highest.

        Returns
        -------
        DataFrame
            Shaped like `pinball`. It should be near `upper` − `lower`.
        """
        levels = [round(q, 12) for q in self._design.levels]
        i, j = (
            usual if q is None else place(round(q, 12), levels, "level")
            for q, usual in ((lower, 0), (upper, len(levels) - 1))
        )
        if levels and i >= j:
            raise ValueError("Coverage needs two levels of quantiles, the lower one first.")
        table = self._record.quantile_score(lambda u: (u[i] >= 0) & (u[j] <= 0))
        return self._labelled(table, "horizon")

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
            r2 = r2.iloc[:, [place(h, known, "horizon") for h in np.ravel(horizons)]]
        groups = r2.groupby("method", sort=False)
        wide = pd.DataFrame({name: rows.to_numpy().ravel() for name, rows in groups})
        shares = _scores.win_shares(wide, tolerance).rename_axis("method")
        return shares.rename(self._marked("wins, %"))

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
            positive if `method` adds information. Both use an equal-weighted cosine
            variance with a t distribution, and are NaN with at most 2h forecasts, or if
            the two methods' forecasts agree to rounding.
        """
        rows = {}
        for cell in self._record.cells([method, reference]):
            first, second = cell.errors.dropna().to_numpy().T[[0, -1]]
            rows[cell[:2]] = _scores.accuracy_tests(first, second, cell.horizon)
        index = pd.MultiIndex.from_tuples(rows, names=["target", "horizon"])
        return self._labelled(pd.DataFrame(list(rows.values()), index, _TESTS))

    def confidence_set(
        self, alpha: float = 0.1, reps: int = 1000, seed: Seed = 0
    ) -> pd.DataFrame:
        """Return the model confidence set of Hansen, Lunde and Nason.

        Parameters
        ----------
        alpha : float, default 0.1
            The set holds the best methods with probability 1 − `alpha`.
        reps : int, default 1000
            Draws from the null distribution of the largest t statistic among pairs,
            whose variances are those of `compare`.
        seed : int or Generator, default 0

        Returns
        -------
        DataFrame
            Rows (target, horizon, method), with ``pvalue`` and ``included``. With at
            most 2h forecasts the p-value is NaN, and no working method is excluded.
        """
        between(alpha, "alpha", 0, 1)
        reps, root = whole_number(reps, "reps", 1), root_seed(seed)
        rows = {}
        for cell in self._record.cells():
            losses = cell.errors.dropna(axis=1, how="all").dropna() ** 2
            found = _scores.confidence_pvalues(
                losses.to_numpy().T, cell.horizon, reps, root
            )
            pvalues = pd.Series(found, losses.columns).reindex(self._design.methods)
            for name, p in pvalues.items():
                rows[*cell[:2], name] = [p, name in losses and not p <= alpha]
        index = pd.MultiIndex.from_tuples(rows, names=["target", "horizon", "method"])
        table = pd.DataFrame(list(rows.values()), index, ["pvalue", "included"])
        return self._labelled(table)

    def _median_r2(self) -> pd.DataFrame:
        return self.r2().groupby("method", sort=False).median()

    def summary(self) -> display.Summary:
        """Describe the backtest: its R² by horizon, win shares, and failures.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        design, record = self._design, self._record
        counts = (~np.isnan(record.errors())).any(axis=0).sum(axis=-1)
        first, last = record.origins[[0, -1]].astype(str)
        left = {
            "Targets": len(design.targets),
            "Window": f"{design.window}, {design.scheme}",
            "Aggregate": design.aggregate or "none",
            "Missing": design.missing,
        }
        right = {
            "First origin": first,
            "Last origin": last,
            "Common dates": " to ".join(map(str, sorted({counts.min(), counts.max()}))),
            "Failed forecasts": len(record.failures),
        }
        many = len(design.targets) > 4
        title = "Out-of-sample R-squared by horizon" + ", median over targets" * many
        tables = [
            facts(self._marked("Backtest"), left, right),
            from_frame(
                self._median_r2() if many else self.r2(), self._marked(title), ".3f"
            ),
        ]
        if len(design.methods) > 1:
            wins = pd.DataFrame({f"within {t}%": self.win_shares(t) for t in (0, 5, 10)})
            tables.append(from_frame(wins, self._marked("Best method, % of cases"), ".1f"))
        if len(design.levels) > 1 and len(self.quantiles):
            shares = self.coverage().groupby("method", sort=False).mean()
            title = f"Coverage of the {design.levels[-1] - design.levels[0]:.0%} interval"
            tables.append(from_frame(shares, self._marked(title), ".3f"))
        reasons = self.failures.value_counts(["method", "reason"]).head(3)
        notes = [f"{m} failed {n} times. {why}" for (m, why), n in reasons.items()]
        notes += Timeline.regular(record.dates).notes()
        return display.summarize(tables, [LOOK_AHEAD * self.look_ahead, *notes])

    def _main_table(self) -> pd.DataFrame:
        return self.r2()

    def _latex_title(self) -> str:
        return "With look-ahead" * self.look_ahead

    def _title(self, cell: Cell) -> str:
        return self._marked(f"{cell.target}, horizon {cell.horizon}")

    def plot(
        self,
        target: Hashable | None = None,
        horizon: int | None = None,
        methods: Sequence[str] | None = None,
        ax: plots.Axes | None = None,
    ) -> plots.Figure:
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
        cell = self._record.cell(target, horizon, methods)
        return plots.against_actual(cell.actual, cell.forecasts, self._title(cell), ax)

    def plot_r2(
        self, target: Hashable | None = None, ax: plots.Axes | None = None
    ) -> plots.Figure:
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
            name = targets[place(target, targets, "target")]
            table, title = self.r2().xs(name, level="target"), str(name)
        return plots.r2_by_horizon(table, self._marked(title), ax)

    def plot_loss(
        self,
        target: Hashable | None = None,
        horizon: int | None = None,
        reference: str = "ar",
        ax: plots.Axes | None = None,
    ) -> plots.Figure:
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
        cell = self._record.cell(target, horizon)
        losses = cell.errors**2
        theirs = losses.pop(*self._record.methods([reference]))
        saved = losses.rsub(theirs, axis=0).cumsum()
        return plots.loss_saved(saved, reference, self._title(cell), ax)


RESTORERS["backtest"] = lambda content: BacktestResults(
    Record(Design(**content["design"]), *content["parts"])
)
