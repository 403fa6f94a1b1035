"""The scores and tests of a record of forecasts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from k3prf._runtime.checks import between, one_of, whole_number
from k3prf._runtime.parallel import root_seed
from k3prf._runtime.types import Seed
from k3prf.evaluation import _statistics
from k3prf.evaluation._record import LOSSES, Record, place

_TESTS = ["dm_statistic", "dm_pvalue", "cw_statistic", "cw_pvalue"]


class Scores:
    """Scores by target, method and horizon."""

    def __init__(self, record: Record) -> None:
        self._record, self._design = record, record.design

    @property
    def look_ahead(self) -> bool:
        """Whether the backtest trained on targets dated after the origin."""
        return self._design.look_ahead

    def _marked(self, text: str) -> str:
        return f"{text} (look-ahead)".lstrip() if self.look_ahead else text

    def _labelled(self, table: pd.DataFrame, columns: str = "") -> pd.DataFrame:
        return table.rename_axis(columns=self._marked(columns) or None)

    def r2(
        self, methods: Sequence[str] | None = None, *, loss: str = "squared"
    ) -> pd.DataFrame:
        """Return the out-of-sample R², against the mean of each window's targets.

        Parameters
        ----------
        methods : sequence of str, optional
            The methods to compare; by default all.
        loss : {"squared", "absolute"}
            With absolute errors, the score is one minus their ratio in the same way.

        Returns
        -------
        DataFrame
            Rows (target, method), and one column for each horizon.
        """
        return self._labelled(
            1 - self._record.loss_ratio(methods, None, one_of(loss, "loss", LOSSES)),
            self._design.axis,
        )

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
        return self._labelled(
            self._record.loss_ratio(None, reference, "squared"), self._design.axis
        )

    def relative_mae(self, reference: str = "ar") -> pd.DataFrame:
        """Return the same as `relative_mse`, for mean absolute errors.

        Parameters
        ----------
        reference : str, default "ar"

        Returns
        -------
        DataFrame
        """
        (reference,) = self._record.methods([reference])
        return self._labelled(
            self._record.loss_ratio(None, reference, "absolute"), self._design.axis
        )

    def rmse(self) -> pd.DataFrame:
        """Return the root mean squared errors, in the targets' units.

        Returns
        -------
        DataFrame
            Shaped like `r2`.
        """
        means = self._record.mean_score(self._record.errors() ** 2, self._design.methods)
        return self._labelled(np.sqrt(means), self._design.axis)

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
        return self._labelled(table, self._design.axis)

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
        return self._labelled(table, self._design.axis)

    def win_shares(
        self,
        tolerance: float = 0,
        horizons: Sequence[int] | None = None,
        methods: Sequence[str] | None = None,
        *,
        loss: str = "squared",
    ) -> pd.Series:
        """Return the percentage of targets and horizons at which each method is best.

        Parameters
        ----------
        tolerance : float, default 0
            A method also wins if its R² falls short of the best by at most this
            percentage of the best's absolute value. Shares can then exceed 100 in sum.
        horizons, methods : sequence, optional
            Those to include; by default all.
        loss : {"squared", "absolute"}

        Returns
        -------
        Series
        """
        r2, known = self.r2(methods, loss=loss), self._design.horizons
        if horizons is not None:
            r2 = r2.iloc[
                :, [place(h, known, self._design.axis) for h in np.ravel(horizons)]
            ]
        groups = r2.groupby("method", sort=False)
        wide = pd.DataFrame({name: rows.to_numpy().ravel() for name, rows in groups})
        shares = _statistics.win_shares(wide, tolerance).rename_axis("method")
        return shares.rename(self._marked("wins, %"))

    def compare(
        self, method: str, reference: str, *, loss: str = "squared"
    ) -> pd.DataFrame:
        """Test whether two methods are equally accurate, on the dates that both have.

        Parameters
        ----------
        method, reference : str
            The Clark-West test suits a `method` that nests `reference`.
        loss : {"squared", "absolute"}
            With absolute errors, the ratio is ``mae_ratio``, and Clark-West is NaN.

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
        ratio = "mse_ratio" if one_of(loss, "loss", LOSSES) == "squared" else "mae_ratio"
        rows = {}
        for cell in self._record.cells([method, reference]):
            first, second = cell.errors.dropna().to_numpy().T[[0, -1]]
            rows[cell[:2]] = _statistics.accuracy_tests(first, second, cell.overlap, loss)
        index = pd.MultiIndex.from_tuples(rows, names=["target", self._design.axis])
        return self._labelled(
            pd.DataFrame(list(rows.values()), index, ["nobs", ratio, *_TESTS])
        )

    def confidence_set(
        self, alpha: float = 0.1, reps: int = 1000, seed: Seed = 0, *, loss: str = "squared"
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
        loss : {"squared", "absolute"}

        Returns
        -------
        DataFrame
            Rows (target, horizon, method), with ``pvalue`` and ``included``. With at
            most 2h forecasts the p-value is NaN, and no working method is excluded.
        """
        between(alpha, "alpha", 0, 1)
        reps, root = whole_number(reps, "reps", 1), root_seed(seed)
        of, rows = LOSSES[one_of(loss, "loss", LOSSES)], {}
        for cell in self._record.cells():
            losses = of(cell.errors.dropna(axis=1, how="all").dropna())
            found = _statistics.confidence_pvalues(
                losses.to_numpy().T, cell.overlap, reps, root
            )
            pvalues = pd.Series(found, losses.columns).reindex(self._design.methods)
            for name, p in pvalues.items():
                rows[*cell[:2], name] = [p, name in losses and not p <= alpha]
        index = pd.MultiIndex.from_tuples(
            rows, names=["target", self._design.axis, "method"]
        )
        table = pd.DataFrame(list(rows.values()), index, ["pvalue", "included"])
        return self._labelled(table)

    def _median_r2(self, loss: str) -> pd.DataFrame:
        return self.r2(loss=loss).groupby("method", sort=False).median()
