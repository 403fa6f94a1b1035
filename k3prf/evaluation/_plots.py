"""The plots of a backtest."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import pandas as pd

from k3prf._output import plots
from k3prf._output.plots import axes, finish, line_over_time, plain

Styles: TypeAlias = dict[str, dict[str, str]]
_DASHES = ("-", "--", ":", "-.")


def styles_of(methods: Sequence[str]) -> Styles:
    """Give each of a backtest's methods its own line, whichever others a plot shows."""
    return {
        name: {"color": f"C{k % 10}", "linestyle": _DASHES[k // 10 % len(_DASHES)]}
        for k, name in enumerate(methods)
    }


def against_actual(
    actual: pd.Series,
    forecasts: pd.DataFrame,
    title: str,
    styles: Styles,
    ax: plots.Axes | None,
) -> plots.Figure:
    new = axes(ax)
    line_over_time(new, actual, color="0.2", lw=1.8, label="actual")
    for name, values in forecasts.items():
        line_over_time(new, values, lw=1.1, label=plain(name), **styles[name])
    return finish(new, plain(title))


def r2_by_horizon(
    table: pd.DataFrame,
    title: str,
    labels: tuple[str, str],
    styles: Styles,
    ax: plots.Axes | None,
) -> plots.Figure:
    new = axes(ax)
    for name, row in table.iterrows():
        new.plot(
            row.index, row.to_numpy(), marker="o", ms=4, label=plain(name), **styles[name]
        )
    new.axhline(0, color="0.6", lw=0.8)
    new.set(xlabel=labels[0], ylabel=labels[1], xticks=list(table.columns))
    return finish(new, plain(title))


def loss_saved(
    saved: pd.DataFrame,
    reference: str,
    title: str,
    loss: str,
    styles: Styles,
    ax: plots.Axes | None,
) -> plots.Figure:
    new = axes(ax)
    for name, values in saved.items():
        line_over_time(new, values, label=plain(name), **styles[name])
    new.axhline(0, lw=0.8, label=plain(reference), **styles[reference])
    new.set_ylabel(f"cumulative {loss} error saved")
    return finish(new, plain(title))
