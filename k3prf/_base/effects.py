"""Results that can say what each predictor does to the forecast."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np
import pandas as pd

from k3prf._base.forecaster import Forecaster
from k3prf._base.naming import ByName, Words
from k3prf._output import plots
from k3prf._runtime.checks import whole_number

EFFECTS = ("average", "latest")


class Explained(Forecaster):
    """Results with marginal effects."""

    @abstractmethod
    def marginal_effects(self, standardized: bool = False) -> pd.DataFrame:
        """Return a row for each predictor, with the columns `EFFECTS`."""

    def plot_effects(
        self,
        top: int = 15,
        ax: plots.Axes | None = None,
        *,
        descriptions: ByName | None = None,
    ) -> plots.Figure:
        """Plot the largest `marginal_effects`, per standard deviation of a predictor.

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
        table = self.marginal_effects(standardized=True)
        largest_first = np.argsort(-table["average"].abs().to_numpy())
        shown = table.iloc[largest_first[: whole_number(top, "top", 1)]]
        words = Words(self._data.names, descriptions)
        return plots.effects(shown.rename(words), words(self.model.endog_names), ax)
