"""A fitted nowcast behind its labels: estimates, held-out errors and news."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from k3prf._base.saved_data import kernel_content, restore_kernels
from k3prf._base.storage import Content
from k3prf._core.direct import DirectFit
from k3prf._core.inference import held_out_errors
from k3prf._core.mixed import MixedCombination, MixedFilter, PeriodGram, Sample, attribute
from k3prf._core.pairs import Pairs
from k3prf._core.ragged import Extender
from k3prf._input.mixed_data import MixedData
from k3prf._runtime.types import Array
from k3prf.kernels import Kernel

_RECENT = 60  # periods whose errors give the intervals, since volatility changes


class Nowcaster:
    """A fitted nowcast, on plain arrays."""

    def __init__(
        self,
        data: MixedData,
        extender: Extender,
        family: Kernel | None,
        counts: tuple[int, ...],
        saved: Content | None = None,
    ) -> None:
        self.data, self.extender, self.family, self.counts = data, extender, family, counts
        ends = data.ends(data.periods[data.known])
        self.sample = Sample(extender.complete(data.x), ends, data.weights)
        self.errors: dict[int, Array] = saved["errors"] if saved else {}  # by last row
        self.kernels: Sequence[Kernel] = ()
        if family:
            x = self.sample.x
            self.kernels = restore_kernels(saved, x) if saved else family.candidates(x)
        self.fit: Any
        if saved is None:
            self.fit = self._estimate(self._gram(), data.pairs, True)
        elif family:
            fit = DirectFit(**saved["fit"])
            self.fit = MixedFilter(self.kernels[fit.choice[0]], fit)
        else:
            self.fit = MixedCombination(**saved["fit"])

    def content(self) -> Content:
        data, family = self.data, self.family
        blocks = filter(None, [data.endog, data.exog, data.proxies])
        options: Content = {"aggregation": data.aggregation}
        if family:
            options["n_factors"] = "cv" if self.counts[1:] else self.counts[0]
        return {
            "inputs": {b.role: [b.values, b.index, b.columns] for b in blocks},
            **{"options": options, "extender": vars(self.extender), "errors": self.errors},
            "fit": vars(self.fit.fit if family else self.fit),
            **(kernel_content(family, self.kernels, self.sample.x) if family else {}),
        }

    def _gram(self) -> PeriodGram | None:
        return PeriodGram(self.sample, self.kernels) if self.family else None

    def _estimate(self, gram: PeriodGram | None, pairs: Pairs, strict: bool = False) -> Any:
        if gram is None:
            return MixedCombination.estimate(self.sample, pairs)
        return MixedFilter.estimate(gram, pairs, self.counts, strict)

    def window(self, x: Array, end: int) -> Array:
        return self.extender.windows(x, end, len(self.data.weights))[0]

    def predict(self, windows: Array) -> Array:
        return self.fit.predict(self.sample, windows)

    def forecast(self, periods: pd.PeriodIndex) -> Array:
        ends = self.data.ends(periods).tolist()
        return self.predict(np.array([self.window(self.data.x, end) for end in ends]))

    def held_out(self, periods: pd.PeriodIndex) -> list[Array]:
        """Return recent held-out errors, made without the rows that each period lacks."""
        data, ends = self.data, self.data.ends(periods).tolist()
        if wanted := [end for end in ends if end not in self.errors]:
            gram, span = self._gram(), len(data.weights)
            windows = [
                self.extender.windows(data.x, e, span, self.sample.ends) for e in wanted
            ]

            def forecast(known: Pairs, held: Pairs) -> Array:
                fit = self._estimate(gram, known)
                return np.array([fit.predict(self.sample, w[held.rows]) for w in windows])

            found = held_out_errors(data.pairs, forecast, _RECENT)[0]
            self.errors |= zip(wanted, found, strict=True)
        return [self.errors[end] for end in ends]

    def news(self, earlier: Nowcaster, period: pd.Period) -> pd.DataFrame:
        """Walk from the earlier nowcast to this one: revisions, news, then a new fit."""
        old, new = earlier.data, self.data
        dates = pd.period_range(old.dates[0], max(old.dates[-1], new.dates[-1]))
        before = pd.DataFrame(old.x, old.dates, old.names).reindex(dates)
        after = pd.DataFrame(new.x, new.dates, new.names).reindex_like(before)
        # A value that has been withdrawn counts as re-estimation.
        after = after.where(after.notna(), before)
        periods = pd.PeriodIndex([period])
        end = int(old.ends(periods)[0])
        stages = before, after.where(before.notna()), after
        first, revised, last = (earlier.window(frame.to_numpy(), end) for frame in stages)
        columns = {
            "news": attribute(earlier.predict, revised, last),
            "revisions": attribute(earlier.predict, first, revised),
        }
        rest = self.forecast(periods) - earlier.predict(last[None])
        model = pd.DataFrame({"re-estimation": rest}, ["(model)"])
        return pd.concat([pd.DataFrame(columns, old.names), model]).fillna(0.0)
