"""A nowcast's estimator at work on one target's data."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from k3prf._base.storage import Content
from k3prf._core.distribution import Distribution
from k3prf._core.folds import make_folds
from k3prf._runtime.types import Array
from k3prf.nowcast import _intervals
from k3prf.nowcast._data import MixedData
from k3prf.nowcast._estimator import NowcastEstimator
from k3prf.nowcast._panel import Panel
from k3prf.nowcast._ragged import Extender

_RECENT = 60  # periods whose held-out errors give the intervals


def _panel(data: MixedData, extender: Extender) -> Panel:
    ends = data.ends(data.periods[data.known])
    return Panel(extender.complete(data.x), ends, data.weights)


@dataclass
class NowcastEstimation:
    """All that has been learnt from the data."""

    data: MixedData
    extender: Extender
    panel: Panel
    estimator: NowcastEstimator
    fit: Any
    errors: dict[int, Array] = field(default_factory=dict)  # by a period's last row

    @classmethod
    def learn(cls, data: MixedData, estimator: NowcastEstimator) -> NowcastEstimation:
        extender = Extender.learn(data.x)
        panel = _panel(data, extender)
        estimator = estimator.adapted(panel)
        (fit,) = estimator.fit(panel, [data.pairs], strict=True)
        return cls(data, extender, panel, estimator, fit)

    def content(self) -> Content:
        content = {"extender": asdict(self.extender), "errors": self.errors}
        return content | self.estimator.content(self.fit, self.panel)

    @classmethod
    def restore(
        cls, data: MixedData, estimator: NowcastEstimator, content: Content
    ) -> NowcastEstimation:
        extender = Extender(**content["extender"])
        panel = _panel(data, extender)
        estimator, fit = estimator.restore(content, panel)
        return cls(data, extender, panel, estimator, fit, dict(content["errors"]))

    def window(self, x: Array, end: int) -> Array:
        """Return the completed rows of the period that ends at row `end` of `x`."""
        return self.extender.window(x, end, len(self.data.weights))

    def predict(self, windows: Array) -> Array:
        return self.estimator.predict(self.fit, self.panel, windows)[0]

    def forecast(self, periods: pd.PeriodIndex) -> Array:
        ends = self.data.ends(periods).tolist()
        return self.predict(np.array([self.window(self.data.x, end) for end in ends]))

    def distributions(self, periods: pd.PeriodIndex) -> list[Distribution]:
        ends = self.data.ends(periods).tolist()
        if lacking := [end for end in ends if end not in self.errors]:
            self._find_errors(lacking)
        target = self.data.y[self.data.known]
        return [
            _intervals.around(forecast, self.errors[end], target)
            for forecast, end in zip(self.forecast(periods), ends, strict=True)
        ]

    def _find_errors(self, ends: list[int]) -> None:
        """Keep recent held-out errors, made without the rows that each period lacks."""
        data, panel = self.data, self.panel
        folds = make_folds(data.pairs, last=_RECENT)
        fits = self.estimator.fit(panel, [fold.known for fold in folds], strict=False)
        for end in ends:
            windows = self.extender.windows_like(data.x, end, len(data.weights), panel.ends)
            errors = [
                held.y - self.estimator.predict(fit, panel, windows[held.rows])
                for fit, (_, held) in zip(fits, folds, strict=True)
            ]
            self.errors[end] = np.hstack(errors)[0]
