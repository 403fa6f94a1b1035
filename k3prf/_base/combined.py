"""What results that average an autoregression and filters have in common."""

from typing import cast

import numpy as np
import pandas as pd

from k3prf._base.forecaster import Forecaster
from k3prf._core.members import MEMBERS, Combining
from k3prf._output.tables import Table, from_frame


class Combined(Forecaster):
    """Results of an estimator that is `Combining`."""

    @property
    def weights(self) -> pd.Series:
        """The fixed weight of each of the three forecasts that are averaged.

        These members are ``ar``, an autoregression; ``filter``, a mean of filters of the
        predictors; and ``ar+filter``, an autoregression plus filters of its residual. The
        weights sum to 1, and are not estimated.
        """
        return pd.Series(self._fit.members.shares, MEMBERS, name="weight", copy=True)

    def member_forecasts(self, steps: int | None = None) -> pd.DataFrame:
        """Return each member's forecasts, whose weighted sum is `forecast`.

        Parameters
        ----------
        steps : int, optional
            How many periods; by default the model's horizon.

        Returns
        -------
        DataFrame
            One row for each step, and one column for each member named in `weights`.
        """
        horizons, workspace = self._steps(steps), self._workspace()
        origin = self._origin(workspace, len(horizons))
        self._prepare(workspace, horizons)
        estimator = cast(Combining, self._estimation.estimator)
        by_step = [
            estimator.member_forecasts(self._estimation.fits[step], workspace, origin)
            for step in horizons
        ]
        values = np.reshape(by_step, (len(horizons), len(MEMBERS)))
        return pd.DataFrame(values, self._future(horizons), list(MEMBERS))

    def _member_table(self) -> tuple[Table, str]:
        """Return each member's weight and forecast, or why there is no forecast."""
        members = self.weights.to_frame()
        try:
            forecasts = self.member_forecasts().iloc[-1]
        except ValueError as error:
            return from_frame(members), str(error)
        members[f"forecast, {self.model.horizon} ahead"] = forecasts
        members.loc["ensemble"] = [1, self.weights @ forecasts]
        return from_frame(members), ""
