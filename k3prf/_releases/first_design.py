"""The first design of `AutoK3PRF`, with which its saved fits keep their numbers."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from k3prf._core.distribution import Skewed
from k3prf._core.sample import Origins, Targets
from k3prf._runtime.types import Array
from k3prf.auto._estimator import AutoEstimator
from k3prf.auto._spread import Spread
from k3prf.auto._storage import DESIGNS
from k3prf.auto._targets import AutoTargets


@dataclass(frozen=True)
class FirstDesign(AutoEstimator):
    design: int = 1
    # Rows that were appended before saving took part in what counts as a usual surprise.
    saved_with_rows: int = 0

    def distribution(
        self, spread: Spread, forecasts: Array, targets: Targets, origins: Origins
    ) -> Skewed:
        targets = cast(AutoTargets, targets)
        n_appended = targets.latest.shape[1] - targets.series.shape[1]
        if origins.history is None and 0 < n_appended <= self.saved_with_rows:
            targets = replace(targets, series=targets.latest)
        found = super().distribution(spread, forecasts, targets, origins)
        return replace(found, typical=np.sqrt(np.mean(spread.errors**2, axis=1)))


def install() -> None:
    DESIGNS[1] = FirstDesign
