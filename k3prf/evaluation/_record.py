"""A backtest's numbers, and the only code that knows how their axes are laid out."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from k3prf._runtime.checks import listing
from k3prf._runtime.types import Array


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


def place(value: Any, options: list[Any], kind: str) -> int:
    if value is None and len(options) == 1:
        return 0
    if value not in options:
        raise ValueError(f"Choose a {kind} among {listing(options, 12)}; got {value!r}.")
    return options.index(value)


def _labels(values: Sequence[Any]) -> pd.Index:
    return pd.Index(values, tupleize_cols=False)


class Cell(NamedTuple):
    """One target at one horizon, by the date that was forecast."""

    target: Hashable
    horizon: int
    actual: pd.Series
    forecasts: pd.DataFrame  # a column for each method

    @property
    def errors(self) -> pd.DataFrame:
        """The errors, which are NaN off the common dates."""
        errors = _on_common_dates(self.actual.to_numpy() - self.forecasts.to_numpy().T)
        return pd.DataFrame(errors.T, self.actual.index, self.forecasts.columns)


def _on_common_dates(errors: Array) -> Array:
    """Blank the dates of ``(methods, ..., dates)`` that any working method lacks."""
    gaps = np.isnan(errors)
    lost = (gaps & ~gaps.all(axis=-1, keepdims=True)).any(axis=0)
    return np.where(lost, np.nan, errors)


@dataclass(frozen=True, eq=False)
class Record:
    """Every forecast. Origin 0 is the row `window` of `dates`."""

    design: Design
    dates: pd.Index
    forecasts: Array  # (methods, targets, horizons, origins)
    actual: Array  # (targets, horizons, origins)
    benchmark: Array  # the same
    failures: list[tuple[int, int, int, int, str]]  # places in `forecasts`, and why

    @property
    def origins(self) -> pd.Index:
        return self.dates[self.design.window :][: self.actual.shape[-1]]

    def methods(self, names: Sequence[str] | None) -> dict[str, int]:
        """Return the places of the named methods, by default all."""
        known = self.design.methods
        names = [names] if isinstance(names, str) else known if names is None else names
        return {name: place(name, known, "method") for name in names}

    def cell(self, target: Any, horizon: Any, methods: Sequence[str] | None = None) -> Cell:
        design, chosen = self.design, self.methods(methods)
        t = place(target, design.targets, "target")
        h = place(horizon, design.horizons, "horizon")
        dates = self.dates[design.window + design.horizons[h] :]
        actual = pd.Series(self.actual[t, h, : len(dates)], dates)
        paths = self.forecasts[list(chosen.values()), t, h, : len(dates)]
        table = pd.DataFrame(paths.T, dates, list(chosen))
        return Cell(design.targets[t], design.horizons[h], actual, table)

    def cells(self, methods: Sequence[str] | None = None) -> Iterator[Cell]:
        targets, horizons = self.design.targets, self.design.horizons
        return (self.cell(t, h, methods) for t in targets for h in horizons)

    def errors(self, methods: Sequence[str] | None = None) -> Array:
        """Return errors shaped like `forecasts`, which are NaN off the common dates."""
        chosen = list(self.methods(methods).values())
        return _on_common_dates(self.actual - self.forecasts[chosen])

    def loss_ratio(
        self, methods: Sequence[str] | None, reference: str | None
    ) -> pd.DataFrame:
        """Return squared errors over those of a method, or else of the benchmark."""
        names, errors = list(self.methods(methods)), self.errors(methods)
        other = self.actual - self.benchmark
        if reference is not None:
            other = errors[place(reference, names, "method")]
        shared = ~np.isnan(errors + other)
        top, bottom = (np.where(shared, e**2, 0).sum(axis=-1) for e in (errors, other))
        ratio = top / np.where(bottom > 0, bottom, np.nan)
        rows = [_labels(self.design.targets), names]
        index = pd.MultiIndex.from_product(rows, names=["target", "method"])
        by_target = ratio.swapaxes(0, 1).reshape(len(index), -1)
        return pd.DataFrame(by_target, index, self.design.horizons)

    def _keys(self, m: Any, t: Any, h: Any, o: Any) -> pd.DataFrame:
        columns = {
            "target": _labels(self.design.targets)[t],
            "method": _labels(self.design.methods)[m],
            "horizon": np.array(self.design.horizons)[h],
        }
        return pd.DataFrame({**columns, "origin": self.origins[o]})

    def forecast_table(self) -> pd.DataFrame:
        methods, targets, _, origins = self.forecasts.shape
        ends = self.design.window + np.add.outer(self.design.horizons, range(origins))
        made = np.broadcast_to(ends < len(self.dates), (targets, methods, *ends.shape))
        t, m, h, o = np.nonzero(made)
        return self._keys(m, t, h, o).assign(
            date=self.dates[ends[h, o]],
            forecast=self.forecasts[m, t, h, o],
            actual=self.actual[t, h, o],
            benchmark=self.benchmark[t, h, o],
        )

    def failure_table(self) -> pd.DataFrame:
        places = np.array([row[:4] for row in self.failures], int).reshape(-1, 4)
        return self._keys(*places.T).assign(reason=[row[4] for row in self.failures])
