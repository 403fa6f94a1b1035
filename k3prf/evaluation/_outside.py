"""Matching a survey's or another package's forecasts to a backtest's dates."""

from typing import Any

import numpy as np
import pandas as pd

from k3prf._input.blocks import as_block, select_columns
from k3prf._input.frames import as_pandas
from k3prf._input.spans import place_of
from k3prf._runtime.checks import listing, warn
from k3prf.evaluation._record import Record


def _tidy(record: Record, frame: Any) -> pd.DataFrame:
    design, frame = record.design, as_pandas(frame, "frame")
    if not isinstance(frame, pd.DataFrame):
        raise TypeError("with_forecasts takes a frame: target, horizon, date and forecast.")
    keys = ["target", "horizon", "date", design.axis]
    frame = frame.reset_index(
        [n for n in frame.index.names if n in keys and n not in frame]
    )
    if "horizon" not in frame:
        frame = frame.rename(columns={design.axis: "horizon"})
    options: dict[str, list[Any]] = {"target": design.targets, "horizon": design.horizons}
    for name, known in options.items():
        if name not in frame and len(known) == 1:
            frame = frame.assign(**{name: known * len(frame)})
    return select_columns(frame, [*keys[:3], "forecast"]).reset_index(drop=True)


def with_outside(record: Record, label: str, frame: Any) -> Record:
    """Return the record with one more method, and warn of what did not match."""
    design, table = record.design, _tidy(record, frame)
    if label in design.methods:
        raise ValueError(f"There is a method {label!r} already. Choose another label.")
    values = as_block(table[["forecast"]], "frame").values[:, 0]
    rows = {date: place_of(record.dates, date) for date in table["date"].dropna().unique()}
    known = {(h, int(row)): o for (h, o), row in np.ndenumerate(record.places) if row >= 0}
    targets, horizons = (
        {v: k for k, v in enumerate(vs)} for vs in (design.targets, design.horizons)
    )
    forecasts, unmatched = np.full(record.actual.shape, np.nan), []
    for (target, horizon, date, _), value in zip(
        table.itertuples(False), values, strict=True
    ):
        t, h = targets.get(target), horizons.get(horizon, -1)
        o, name = known.get((h, rows.get(date, -1))), f"({target}, {horizon}, {date})"
        if t is None or o is None:
            unmatched.append(name)
        elif np.isnan(forecasts[t, h, o]):
            forecasts[t, h, o] = value
        else:
            raise ValueError(f"{label} has two forecasts for {name}. Keep one.")
    if np.isnan(forecasts).all():
        raise ValueError(
            f"No row of {label} matches the backtest, such as {listing(unmatched, 2)}. Use "
            "the targets, horizons and dates of `forecasts`; the date is the one forecast."
        )
    merged = record.with_method(label, forecasts, "No outside forecast was given.")
    lacking = len(merged.failures) - len(record.failures)
    parts = [f"{len(unmatched)} rows match no forecast: {listing(unmatched, 3)}."] * bool(
        unmatched
    )
    parts += [f"It lacks {lacking} forecasts, which common scores leave out."] * bool(
        lacking
    )
    if parts:
        warn(f"{label}: {' '.join(parts)}")
    return merged
