"""A model's held-out errors beside those of the best naive forecast."""

from typing import NamedTuple

import numpy as np

from k3prf._runtime.types import Array, Rows


class TrackRecord(NamedTuple):
    """Root mean squared errors at one horizon, on the same dates."""

    ahead: str
    n_errors: int
    model: float
    naive: float
    naive_name: str

    @property
    def ratio(self) -> float:
        return self.model / self.naive if self.naive else np.nan


def steps_ahead(step: int) -> str:
    return f"{step} period{'s' * (step > 1)} ahead"


def _at(series: Array, rows: Rows) -> Array:
    return np.where(rows >= 0, series[rows.clip(0)], np.nan)


def with_drift(series: Array, known: Rows, wanted: Rows, per_year: int | None) -> Array:
    """Continue the change of the last year, or of twelve rows, to the rows `wanted`."""
    span = per_year or 12
    slope = (_at(series, known) - _at(series, known - span)) / span
    return _at(series, np.minimum(known, wanted)) + slope * (wanted - known).clip(0)


def naive_forecasts(
    series: Array, known: Rows, wanted: Rows, per_year: int | None
) -> dict[str, Array]:
    """Return forecasts of the rows `wanted`, from the series up to the rows `known`."""
    counts = np.cumsum(~np.isnan(series))
    mean_so_far = np.nancumsum(series) / np.where(counts, counts, np.nan)
    forecasts = {
        "no change": _at(series, known),
        "the mean so far": _at(mean_so_far, known),
        "its recent trend": with_drift(series, known, wanted, per_year),
    }
    if per_year is not None and per_year > 1:
        years_back = np.ceil((wanted - known) / per_year).astype(int)
        forecasts["the same season"] = _at(series, wanted - per_year * years_back)
        last_year = known[:, None] - np.arange(per_year)
        forecasts["last year's mean"] = _at(series, last_year).mean(axis=1)
    return forecasts


def record(
    ahead: str, actual: Array, errors: Array, naive: dict[str, Array]
) -> TrackRecord:
    """Compare with whichever naive forecast did best, so as not to flatter the model."""
    misses = actual - np.array(list(naive.values()))
    # In a very short sample, a naive forecast may exist on too few of the dates.
    exists = np.isfinite(misses).mean(axis=1) >= 0.5
    misses, names = misses[exists], np.array(list(naive))[exists]
    scored = np.isfinite(errors) & np.isfinite(misses).all(axis=0)
    sizes = np.sqrt(np.mean(misses[:, scored] ** 2, axis=1))
    ours = np.sqrt(np.mean(errors[scored] ** 2))
    best = sizes.argmin()
    return TrackRecord(ahead, int(scored.sum()), float(ours), sizes[best], str(names[best]))
