"""The automatic forecaster's forecasts: step by step, as paths, and in published units."""

# ruff: noqa: SLF001

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from k3prf._base.combined import Combined
from k3prf._base.naming import ByName, Words
from k3prf._base.prediction import PredictionResults, fan_chart
from k3prf._core.distribution import Skewed, typical_size
from k3prf._output import plots
from k3prf._runtime.checks import whole_number
from k3prf._runtime.memory import require_memory
from k3prf._runtime.parallel import root_seed
from k3prf._runtime.types import Array, Rows, Seed
from k3prf._runtime.wording import either
from k3prf.auto import _joint
from k3prf.auto._fitted import FittedAuto
from k3prf.auto._known_ahead import labels_of
from k3prf.auto._run import Outlook, Run
from k3prf.auto._standpoint import Standpoint
from k3prf.auto._units import in_words


def _around(centre: float, draws: Array, floor: float) -> Skewed:
    """Return the distribution of draws."""
    errors = draws[None] - centre
    return Skewed(
        np.array([[centre]]),
        errors,
        scale=np.ones((1, 1)),
        log=np.zeros(1, bool),
        typical=typical_size(errors),
        floor=np.array([floor]),
    )


class Published(FittedAuto):
    """Forecasts from the last row."""

    def _standpoint(self, steps: int | None, intervals: bool = False) -> Standpoint:
        horizons, workspace = self._steps(steps), self._workspace()
        origin = self._origin(workspace, len(horizons))
        self._prepare(workspace, horizons, intervals)
        dates = labels_of(self._data, self._data.last + len(horizons) + 2)
        return Standpoint(self._estimation, workspace, origin, dates)

    def _outlook(self, run: Run, units: str | None, freq: str | None) -> Outlook:
        if self._data.settings.aggregate and (units or freq):
            raise ValueError(
                "Other units are made from single periods, and this model forecasts "
                f"their {self._data.settings.aggregate}. Fit it without "
                f"{either('aggregate', '--aggregate')}."
            )
        # The whole past says whether the target has rates, and the recent one gives them.
        Outlook.of(run, units, freq)
        return Outlook.of(run.recent(), units, freq)

    def _margins(self, view: Standpoint) -> tuple[list[Skewed], Rows]:
        """Return each step's distribution, and the ranks that join them."""
        estimation = self._estimation
        found = [
            estimation.distribution(view.workspace, h, view.origin) for h in view.steps
        ]
        margins = cast(list[Skewed], found)
        origins = [estimation.pairs(h).rows for h in view.steps]
        return margins, _joint.ranks_by_origin(margins, origins)

    def forecast(
        self, steps: int | None = None, *, controls: ArrayLike | None = None
    ) -> pd.Series | Array:
        """Forecast the periods after the last row, all from that row.

        If the model has `aggregate`, step s is the mean or sum of periods 1 to s. The
        forecast is a mean, but a median if `target_transform` is ``"log-diff"``.

        Parameters
        ----------
        steps : int, optional
            How many periods; by default the model's horizon.
        controls : array_like, optional
            The controls in those periods, unless the model was given them.

        Returns
        -------
        Series or ndarray
            The forecasts, labelled with their dates.
        """
        return Combined.forecast(self._for_steps(controls, steps), steps)

    def member_forecasts(
        self, steps: int | None = None, *, controls: ArrayLike | None = None
    ) -> pd.DataFrame:
        """Return each member's forecasts, whose weighted sum is `forecast`.

        Parameters
        ----------
        steps, controls : optional
            As in `forecast`.

        Returns
        -------
        DataFrame
            One row for each step, and one column for each member named in `weights`.
        """
        return Combined.member_forecasts(self._for_steps(controls, steps), steps)

    def get_forecast(
        self,
        steps: int | None = None,
        *,
        units: str | None = None,
        freq: str | None = None,
        controls: ArrayLike | None = None,
    ) -> PredictionResults:
        """Return `forecast` with its distribution, in the target's units or in others.

        The distribution comes from the errors on ten held-out blocks of dates, scaled by
        how turbulent the target and the predictors are now. Each of those errors was made
        with the seasonal pattern known at the time. With `units` or `freq`, the
        distribution comes from joint paths like those of `simulate`.

        For inflation, give the model the price index and ask for ``units="yoy"``. That
        forecasts better than a model of the 12-month rate itself.

        Parameters
        ----------
        steps, controls : optional
            As in `forecast`. Steps count the data's own periods, whatever `freq` is.
        units : {None, "yoy", "annualized", "change"}
            The percent change on a year earlier, the percent change on the period before
            at an annual rate, or the plain change on the period before.
        freq : {None, "Q", "Y"}
            First take means over calendar quarters or years, with the values that are
            known already. A period that the steps do not complete is left out.

        Returns
        -------
        PredictionResults
            When printed, it notes any gap in the past that had to be bridged.

        Examples
        --------
        Forecast inflation on a year earlier, by quarter.

        >>> from k3prf import AutoK3PRF, datasets
        >>> fred = datasets.load_fred_md()
        >>> panel = fred.transformed().loc["1985":"2019"]
        >>> cpi = fred.levels["CPIAUCSL"].loc["1985":"2019"]
        >>> res = AutoK3PRF(cpi, panel, horizon=6).fit()
        >>> res.get_forecast(units="yoy", freq="Q").summary_frame().round(1)
                mean  se_obs  obs_ci_lower  obs_ci_upper
        date
        2020Q1   2.5     0.3           1.8           3.1
        2020Q2   2.2     0.6           0.7           3.4
        """
        results = self._for_steps(controls, steps)
        if units is None and freq is None:
            return Combined.get_forecast(results, steps)
        return results._in_units(steps, units, freq)

    def _in_units(
        self, steps: int | None, units: str | None, freq: str | None
    ) -> PredictionResults:
        view = self._standpoint(steps, intervals=True)
        outlook = self._outlook(view.run(), units, freq)
        margins, ranks = self._margins(view)
        centres = outlook.values(np.array([step.centre.item() for step in margins]))
        draws = outlook.values(_joint.even_paths(margins, ranks))
        floor = -np.inf if units else self._targets.choices.floor[0]
        parts = [_around(centre, draws[:, k], floor) for k, centre in enumerate(centres)]
        periods = None if self._data.timeline is None else outlook.periods
        notes = [f"Units: {in_words(units, freq)}.", *outlook.notes()]
        return PredictionResults(self._data.series(centres, periods), parts, notes)

    def simulate(
        self,
        steps: int | None = None,
        reps: int = 1000,
        seed: Seed = 0,
        *,
        controls: ArrayLike | None = None,
    ) -> pd.DataFrame | Array:
        """Draw possible future paths of the target.

        At each step, the paths have the distribution of `get_forecast`. A path moves from
        step to step as the held-out errors from one past origin did. Use the paths for
        any question about several periods at once.

        Parameters
        ----------
        steps, controls : optional
            As in `forecast`.
        reps : int, default 1000
            How many paths.
        seed : int or Generator, default 0

        Returns
        -------
        DataFrame or ndarray
            A row for each date, and a column for each path.

        Examples
        --------
        Find the chance that unemployment reaches 4% in any of the next six months.

        >>> from k3prf import AutoK3PRF, datasets
        >>> fred = datasets.load_fred_md()
        >>> panel = fred.transformed().loc["2005":"2019"]
        >>> rate = fred.levels["UNRATE"].loc["2005":"2019"]
        >>> res = AutoK3PRF(rate, panel, horizon=6).fit()
        >>> paths = res.simulate(reps=2000)
        >>> paths.shape
        (6, 2000)
        >>> print(f"{(paths.max() >= 4).mean():.1f}")
        0.2
        """
        reps = whole_number(reps, "reps", 1)
        rng = np.random.default_rng(root_seed(seed))
        view = self._for_steps(controls, steps)._standpoint(steps, True)
        require_memory(5 * reps * len(view.steps), f"{reps:,} paths", "Lower reps.")
        paths = _joint.random_paths(*self._margins(view), reps, rng).T
        dates = self._future(view.steps)
        return paths if dates is None else pd.DataFrame(paths, dates)

    def plot_forecast(
        self,
        steps: int | None = None,
        *,
        history: int = 60,
        levels: Sequence[float] = (0.5, 0.75, 0.9),
        ax: plots.Axes | None = None,
        descriptions: ByName | None = None,
        units: str | None = None,
        freq: str | None = None,
        controls: ArrayLike | None = None,
    ) -> plots.Figure:
        """Plot the target's recent past, and its forecasts as a fan chart.

        Parameters
        ----------
        steps, history, levels, ax, descriptions : optional
            As in `K3PRFResults.plot_forecast`. `history` counts the data's own periods.
        units, freq, controls : optional
            As in `get_forecast`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        results = self._for_steps(controls, steps)
        if units is None and freq is None:
            return Combined.plot_forecast(
                results,
                steps,
                history=history,
                levels=levels,
                ax=ax,
                descriptions=descriptions,
            )
        found = results._in_units(steps, units, freq)
        view = results._standpoint(steps)
        whole = Outlook.of(view.run(), units, freq)
        rows_in_a_period = np.diff(whole.units.edges).mean()
        periods = int(np.ceil(whole_number(history, "history", 1) / rows_in_a_period))
        name = Words(self._data.names, descriptions)(self.model.endog_names)
        past = whole.past(view.forecasts()).rename(name)
        return fan_chart(found, past, periods, levels, ax, in_words(units, freq))
