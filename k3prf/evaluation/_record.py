"""A backtest's numbers, and the ways to find, cut and extend them."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from k3prf._runtime.checks import listing
from k3prf._runtime.types import Array, Mask, Rows
from k3prf.evaluation._losses import on_common_dates

BENCHMARK = "mean"  # names the stored benchmark, unless a method has this label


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
    levels: tuple[float, ...] = ()  # of the quantiles
    # For nowcasts, the vintages' frequency. A horizon is then a place within the period.
    vintages: str | None = None
    predictors: list[Hashable] | None = None  # None stands for every column of the panel
    refit_every: int = 1  # origins from one estimation to the next
    units: str | None = None  # of the forecasts and outcomes, if not the targets' own

    @property
    def leads(self) -> list[int]:
        """For each horizon, the rows from an origin to the date that it forecasts."""
        return [0] * len(self.horizons) if self.vintages else self.horizons

    @property
    def axis(self) -> str:
        """What tables and plots call a horizon."""
        if not self.vintages:
            return "horizon"
        return {"M": "month", "Q": "quarter"}[self.vintages[0]]


def place(value: Any, options: list[Any], kind: str) -> int:
    """Return the place of a user's choice, which may be None if there is one option."""
    if value is None and len(options) == 1:
        return 0
    if value not in options:
        raise ValueError(f"Choose a {kind} among {listing(options, 12)}; got {value!r}.")
    return options.index(value)


class Cell(NamedTuple):
    """One target at one horizon."""

    target: Hashable
    horizon: int
    overlap: int  # errors this many dates apart share no shock
    dates: pd.Index  # those that were forecast
    at: tuple[int, int, Rows]  # the places of the target, the horizon and the origins

    def cut(self, values: Array) -> Array:
        """Take ``(..., dates)`` out of ``(..., targets, horizons, origins)``."""
        return values[..., *self.at]

    def frame(self, values: Array, methods: list[str]) -> pd.DataFrame:
        """Cut values that are shaped like `Record.forecasts`: dates by methods."""
        return pd.DataFrame(self.cut(values).T, self.dates, methods)


@dataclass(frozen=True, eq=False)
class Record:
    """Every forecast. Origin 0 is the row `window` of `dates`.

    In this folder, m, t, h and o are the places of a method, target, horizon and origin.
    """

    design: Design
    dates: pd.Index
    forecasts: Array  # (methods, targets, horizons, origins)
    actual: Array  # (targets, horizons, origins)
    benchmark: Array  # the same
    failures: list[tuple[int, int, int, int, str]]  # places in `forecasts`, and why
    quantiles: Array | None = None  # `forecasts`, for each level
    sizes: Array | None = None  # like `actual`: the training pairs
    kept: Mask | None = None  # the `dates` that count, if not all

    @cached_property
    def places(self) -> Rows:
        """``(horizons, origins)``: the place in `dates` of what is forecast, or -1."""
        origins = self.design.window + np.arange(self.actual.shape[-1])
        rows = np.add.outer(self.design.leads, origins)
        wanted = rows < len(self.dates)
        if self.kept is not None:
            wanted &= np.isin(rows, np.flatnonzero(self.kept))
        if self.design.vintages:
            wanted &= ~np.isnan(self.benchmark[0])  # some have no vintage
        return np.where(wanted, rows, -1)

    @property
    def due(self) -> Mask:
        """``(horizons, origins)``: whether a forecast is asked for."""
        return self.places >= 0

    def origins(self, h: Rows, o: Rows) -> pd.Index:
        """Return the dates at which forecasts were made."""
        dates = self.dates[self.design.window + o]
        if self.design.vintages:
            return dates.asfreq(self.design.vintages, "start") + h
        return dates

    def cell(self, target: Any, horizon: Any) -> Cell:
        design = self.design
        t = place(target, design.targets, "target")
        h = place(horizon, design.horizons, "horizon")
        origins = np.flatnonzero(self.due[h])
        return Cell(
            target=design.targets[t],
            horizon=design.horizons[h],
            overlap=max(1, design.leads[h]),
            dates=self.dates[self.places[h, origins]],
            at=(t, h, origins),
        )

    def cells(self) -> Iterator[Cell]:
        for target in self.design.targets:
            for horizon in self.design.horizons:
                yield self.cell(target, horizon)

    @cached_property
    def levels_by_method(self) -> dict[str, list[float]]:
        """The methods that have quantiles, with their levels. Outside ones may differ."""
        if self.quantiles is None:
            return {}
        levels = np.array(self.design.levels)
        found = {}
        for m, name in enumerate(self.design.methods):
            given = ~np.isnan(self.quantiles[:, m]).all(axis=(1, 2, 3))
            if given.any():
                found[name] = levels[given].tolist()
        return found

    @cached_property
    def point_methods(self) -> list[str]:
        """All methods but those that have quantiles alone, as outside ones may."""
        failed = {failure[0] for failure in self.failures}
        names = []
        for m, name in enumerate(self.design.methods):
            tried = m in failed or not np.isnan(self.forecasts[m]).all()
            if tried or name not in self.levels_by_method:
                names.append(name)
        return names

    def chosen(self, methods: Sequence[str] | None) -> list[str]:
        """Return the methods that a user named, each once; by default `point_methods`."""
        if methods is None:
            return self.point_methods
        if isinstance(methods, str):
            return [methods]
        names = list(dict.fromkeys(methods))
        if not names:
            raise ValueError("methods is empty. Name at least one, or leave it out.")
        return names

    def forecasts_of(self, name: str) -> Array:
        """Return the point forecasts of a method, or of the benchmark."""
        if name in self.point_methods:
            return self.forecasts[self.design.methods.index(name)]
        if name in self.design.methods:
            raise ValueError(
                f"{name!r} has quantiles, but no point forecasts. Score it with `pinball`, "
                'test it with loss="pinball", or add its points with `with_forecasts`.'
            )
        if name == BENCHMARK:
            return self.benchmark
        options = dict.fromkeys([*self.point_methods, BENCHMARK])
        raise ValueError(f"Choose a method among {listing(options, 12)}; got {name!r}.")

    def errors(self, methods: list[str] | None = None) -> Array:
        """Return errors shaped like `forecasts`, which are NaN off the common dates."""
        names = self.point_methods if methods is None else methods
        forecasts = np.stack([self.forecasts_of(name) for name in names])
        return on_common_dates(self.actual - forecasts)

    def quantile_errors(self, methods: list[str], level: float) -> Array:
        """Return outcomes less the quantiles at one level, shaped like `forecasts`."""
        assert self.quantiles is not None
        at_level = self.quantiles[self.design.levels.index(level)]
        chosen = [self.design.methods.index(name) for name in methods]
        return self.actual - at_level[chosen]

    def only(self, wanted: Mask) -> Record:
        """Return the record of fewer dates."""
        kept = wanted if self.kept is None else wanted & self.kept
        due = replace(self, kept=kept).due
        actual = np.where(due, self.actual, np.nan)
        failures = [(m, t, h, o, why) for m, t, h, o, why in self.failures if due[h, o]]
        return replace(self, actual=actual, failures=failures, kept=kept)

    def with_method(self, label: str) -> Record:
        """Add a method that has neither point forecasts nor quantiles yet."""
        design = replace(self.design, methods=[*self.design.methods, label])
        blank = np.full_like(self.forecasts[:1], np.nan)
        forecasts = np.concatenate([self.forecasts, blank])
        quantiles = self.quantiles
        if quantiles is not None:
            blank = np.full_like(quantiles[:, :1], np.nan)
            quantiles = np.concatenate([quantiles, blank], axis=1)
        return replace(self, design=design, forecasts=forecasts, quantiles=quantiles)

    def with_points(self, label: str, points: Array, why: str) -> Record:
        """Give a method points, shaped like `actual`. Each gap fails for `why`."""
        m = self.design.methods.index(label)
        forecasts = self.forecasts.copy()
        forecasts[m] = points
        lacking = np.argwhere(np.isnan(points) & self.due).tolist()
        failures = self.failures + [(m, t, h, o, why) for t, h, o in lacking]
        return replace(self, forecasts=forecasts, failures=failures)

    def with_quantiles(self, label: str, by_level: Mapping[float, Array]) -> Record:
        """Give a method quantiles, each shaped like `actual`. Their levels may be new."""
        levels = tuple(sorted({*self.design.levels, *by_level}))
        quantiles = np.full((len(levels), *self.forecasts.shape), np.nan)
        if self.quantiles is not None:
            former = [levels.index(level) for level in self.design.levels]
            quantiles[former] = self.quantiles
        m = self.design.methods.index(label)
        for level, values in by_level.items():
            quantiles[levels.index(level), m] = values
        design = replace(self.design, levels=levels)
        return replace(self, design=design, quantiles=quantiles)
