"""What results that average an autoregression and filters have in common."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from k3prf._base.forecaster import Forecaster
from k3prf._core import combination
from k3prf._output.tables import Table, from_frame
from k3prf._runtime.types import Array


class Combined(Forecaster):
    """Results whose fits have `members`."""

    @cached_property
    def _residuals(self) -> Array:
        pairs, fit = self._pairs, self._fits[self._data.horizon]
        return pairs.y[0] - fit.predict(self._gram(), pairs.rows, pairs.lags)[0]

    @property
    def weights(self) -> pd.Series:
        """Each member's weight."""
        shares = getattr(self._fits[self._data.horizon], "shares", None)
        usual = pd.Series(combination.WEIGHTS, name="weight")
        return usual if shares is None else pd.Series(shares, usual.index, name="weight")

    def member_forecasts(self, steps: int | None = None) -> pd.DataFrame:
        """Return each member's forecasts, whose weighted sum is `forecast`.

        Parameters
        ----------
        steps : int, optional
            How many periods; by default the model's horizon.

        Returns
        -------
        DataFrame
            One row for each step, and one column for each member.
        """
        horizons, gram = self._steps(steps), self._gram()
        row, lags = self._data.origin()
        fits: list[Any] = self._step_fits(horizons, gram)
        values = np.array([fit.members(gram, row, lags)[:, 0, 0] for fit in fits])
        return pd.DataFrame(values, self._future(horizons), self.weights.index)

    def _member_table(self) -> tuple[Table, str]:
        """Return each member's weight and forecast, or why there is no forecast."""
        members = self.weights.to_frame()
        try:
            members[f"forecast, {self.model.horizon} ahead"] = self.member_forecasts().iloc[
                -1
            ]
        except ValueError as error:
            return from_frame(members), str(error)
        members.loc["ensemble"] = [1, members.prod(axis=1).sum()]
        return from_frame(members), ""
