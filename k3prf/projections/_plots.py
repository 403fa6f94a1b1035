"""The plot of one or several responses."""

from __future__ import annotations

from typing import Any, NamedTuple

import pandas as pd

from k3prf._output import plots


class Curve(NamedTuple):
    label: str
    effects: pd.Series  # by horizon
    bands: dict[float, pd.DataFrame]  # by coverage, narrowest first


def _draw(curve: Curve, alone: bool, ax: Any) -> None:
    horizons = curve.effects.index
    (line,) = ax.plot(horizons, curve.effects, "o-", ms=3, label=plots.plain(curve.label))
    for k, (level, ends) in enumerate(curve.bands.items()):
        style = {"color": line.get_color(), "alpha": (0.25 if alone else 0.15) / (1 + k)}
        if alone:
            style["label"] = f"{100 * level:g}% interval"
        if len(horizons) > 1:
            ax.fill_between(horizons, ends[0], ends[1], lw=0, **style)
        else:
            ax.vlines(horizons, ends[0], ends[1], lw=8, **style)


def responses(curves: list[Curve], title: str, ax: plots.Axes | None) -> plots.Figure:
    new = plots.axes(ax)
    alone = len(curves) == 1 and not new.lines
    labels = [curve.label for curve in curves]
    for k, curve in enumerate(curves, 1):
        number = f" ({k})" * (labels.count(curve.label) > 1)
        _draw(curve._replace(label=curve.label + number), alone, new)
    new.axhline(0, color="0.4", lw=0.8)
    new.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    levels = " and ".join(f"{100 * level:g}%" for level in curves[0].bands)
    new.set_xlabel("periods after the shock")
    new.set_ylabel("effect" if alone or not levels else f"effect, with {levels} intervals")
    return plots.finish(new, plots.plain(title))
