"""A backtest's numbers, and the only code that knows how their axes are laid out."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from k3prf._runtime.checks import listing
from k3prf._runtime.types import Array, Mask, Rows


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

    @property
    def leads(self) -> list[int]:
        """For each horizon, the rows from an origin to the date that it forecasts."""
        return [0] * len(self.horizons) if self.vintages else self.horizons

    @property
    def axis(self) -> str:
        return (
            {"M": "month", "Q": "quarter"}[self.vintages[0]] if self.vintages else "horizon"
        )


LOSSES: dict[str, Callable[[Any], Any]] = {"squared": np.square, "absolute": np.abs}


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
    overlap: int  # errors this many dates apart share no shock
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
            wanted &= self.kept[rows * wanted]
        if self.design.vintages:
            wanted &= ~np.isnan(self.benchmark[0])  # some have no vintage
        return np.where(wanted, rows, -1)

    def only(self, wanted: Mask) -> Record:
        """Return the record of fewer dates."""
        cut = replace(self, kept=wanted if self.kept is None else wanted & self.kept)
        made = cut.places >= 0
        failures = [row for row in self.failures if made[row[2], row[3]]]
        return replace(cut, actual=np.where(made, self.actual, np.nan), failures=failures)

    def with_method(self, label: str, forecasts: Array, why: str) -> Record:
        """Add ``(targets, horizons, origins)``; a date that it lacks fails for `why`."""
        lacking = np.argwhere(np.isnan(forecasts) & (self.places >= 0)).tolist()
        m, spread = len(self.forecasts), self.quantiles
        if spread is not None:
            spread = np.concatenate([spread, np.full_like(spread[:, :1], np.nan)], axis=1)
        return replace(
            self,
            design=replace(self.design, methods=[*self.design.methods, label]),
            forecasts=np.concatenate([self.forecasts, forecasts[None]]),
            failures=self.failures + [(m, t, h, o, why) for t, h, o in lacking],
            quantiles=spread,
        )

    def origins(self, h: Any, o: Any) -> pd.Index:
        dates = self.dates[self.design.window + o]
        return (
            dates.asfreq(self.design.vintages, "start") + h
            if self.design.vintages
            else dates
        )

    def methods(self, names: Sequence[str] | None) -> dict[str, int]:
        """Return the places of the named methods, by default all."""
        known = self.design.methods
        names = [names] if isinstance(names, str) else known if names is None else names
        return {name: place(name, known, "method") for name in names}

    def cell(self, target: Any, horizon: Any, methods: Sequence[str] | None = None) -> Cell:
        design, chosen = self.design, self.methods(methods)
        t = place(target, design.targets, "target")
        h = place(horizon, design.horizons, "horizon")
        origins = np.flatnonzero(self.places[h] >= 0)
        dates = self.dates[self.places[h, origins]]
        actual = pd.Series(self.actual[t, h, origins], dates)
        paths = self.forecasts[list(chosen.values()), t, h][:, origins]
        table = pd.DataFrame(paths.T, dates, list(chosen))
        return Cell(
            design.targets[t], design.horizons[h], design.leads[h] or 1, actual, table
        )

    def cells(self, methods: Sequence[str] | None = None) -> Iterator[Cell]:
        targets, horizons = self.design.targets, self.design.horizons
        return (self.cell(t, h, methods) for t in targets for h in horizons)

    def errors(self, methods: Sequence[str] | None = None) -> Array:
        """Return errors shaped like `forecasts`, which are NaN off the common dates."""
        chosen = list(self.methods(methods).values())
        return _on_common_dates(self.actual - self.forecasts[chosen])

    def loss_ratio(
        self, methods: Sequence[str] | None, reference: str | None, loss: str
    ) -> pd.DataFrame:
        """Return losses over those of a method, or else of the benchmark."""
        names, errors = list(self.methods(methods)), self.errors(methods)
        other = self.actual - self.benchmark
        if reference is not None:
            other = errors[place(reference, names, "method")]
        shared = ~np.isnan(errors + other)
        top, bottom = (
            np.where(shared, LOSSES[loss](e), 0).sum(axis=-1) for e in (errors, other)
        )
        ratio = top / np.where(bottom > 0, bottom, np.nan)
        return self._by_horizon(ratio, names)

    def _by_horizon(self, scores: Array, names: list[str]) -> pd.DataFrame:
        rows = [_labels(self.design.targets), names]
        index = pd.MultiIndex.from_product(rows, names=["target", "method"])
        by_target = scores.swapaxes(0, 1).reshape(len(index), -1)
        return pd.DataFrame(by_target, index, self.design.horizons)

    def quantile_score(self, score: Callable[[Array], Any]) -> pd.DataFrame:
        """Average a score of ``actual − quantiles``, for the methods that have those."""
        if self.quantiles is None or np.isnan(self.quantiles).all():
            raise ValueError(
                "This backtest has no quantiles. Run it with quantiles=[0.05, 0.5, 0.95], "
                'and methods that have them, such as "auto" and "ar".'
            )
        having = np.flatnonzero(~np.isnan(self.quantiles).all(axis=(0, 2, 3, 4)))
        gaps = self.actual - self.quantiles[:, having]
        scores = _on_common_dates(np.where(np.isnan(gaps).any(axis=0), np.nan, score(gaps)))
        return self.mean_score(scores, [self.design.methods[m] for m in having])

    def mean_score(self, scores: Array, names: list[str]) -> pd.DataFrame:
        count = (~np.isnan(scores)).sum(axis=-1)
        return self._by_horizon(
            np.nansum(scores, axis=-1) / np.where(count, count, np.nan), names
        )

    def _keys(self, m: Any, t: Any, h: Any, o: Any) -> pd.DataFrame:
        columns = {
            "target": _labels(self.design.targets)[t],
            "method": _labels(self.design.methods)[m],
            self.design.axis: np.array(self.design.horizons)[h],
        }
        return pd.DataFrame({**columns, "origin": self.origins(h, o)})

    def _made(self) -> tuple[pd.DataFrame, tuple[Any, ...]]:
        """Return the keys of every forecast, and its places in `forecasts`."""
        methods, targets = self.forecasts.shape[:2]
        made = np.broadcast_to(self.places >= 0, (targets, methods, *self.places.shape))
        t, m, h, o = np.nonzero(made)
        return self._keys(m, t, h, o).assign(date=self.dates[self.places[h, o]]), (
            m,
            t,
            h,
            o,
        )

    def forecast_table(self) -> pd.DataFrame:
        keys, at = self._made()
        actual, benchmark = self.actual[at[1:]], self.benchmark[at[1:]]
        return keys.assign(forecast=self.forecasts[at], actual=actual, benchmark=benchmark)

    def quantile_table(self) -> pd.DataFrame:
        keys, at = self._made()
        values = (
            np.empty((len(keys), 0)) if self.quantiles is None else self.quantiles[:, *at].T
        )
        row, q = np.nonzero(~np.isnan(values))
        table = keys.iloc[row].reset_index(drop=True)
        return table.assign(level=np.array(self.design.levels)[q], value=values[row, q])

    def size_table(self) -> pd.DataFrame:
        keys, (m, *at) = self._made()
        sizes = np.nan if self.sizes is None else self.sizes[*at]
        return keys.assign(nobs=sizes)[m == 0].drop(columns="method").reset_index(drop=True)

    def failure_table(self) -> pd.DataFrame:
        places = np.array([row[:4] for row in self.failures], int).reshape(-1, 4)
        return self._keys(*places.T).assign(reason=[row[4] for row in self.failures])
