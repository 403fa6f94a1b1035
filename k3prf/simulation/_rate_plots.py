"""The plot of a rate study: against both sizes together, and against each alone."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from k3prf._output import plots
from k3prf.simulation._slopes import binding, common_size, with_the_other_largest

_MARKERS = {"T": "v", "M": "^", "both": "o"}


def _reference(ax: Any, roots: pd.Series, across: pd.Series, first: float) -> None:
    ax.plot(across, first * roots.iloc[0] / roots, "k--", lw=1, label="slope −1")


def _together(table: pd.DataFrame, labels: dict[str, str], covered: bool, ax: Any) -> None:
    on_the_diagonal = (table["T"] == table["M"]).all()
    size = table["delta"] if on_the_diagonal else common_size(table["T"], table["M"])
    table = table.assign(size=size, binds=binding(table["T"], table["M"])).sort_values(
        "size"
    )
    for k, (name, label) in enumerate(labels.items()):
        style = {"color": f"C{k}", "ms": 4}
        if table["size"].is_unique:
            ax.plot(table["size"], table[name], "o-", label=label, **style)
            continue
        ax.plot([], [], "o-", label=label, **style)
        for which, own in table.groupby("binds"):
            ax.plot(own["size"], own[name], _MARKERS[which], **style)
    if not table["size"].is_unique:
        for which in "TM":
            ax.plot([], [], _MARKERS[which], color="0.3", ms=4, label=f"{which} binds")
    if covered:
        _reference(ax, table["size"], table["size"], table["forecast"].iloc[0])
    ticks = np.geomspace(size.min(), size.max(), 4).round(1)
    plots.log_axes(ax, table["size"].unique() if on_the_diagonal else ticks)
    ax.set_xlabel("δ = min(√M, √T)" if on_the_diagonal else "1 / √(1/T + 1/M)")
    ax.set_title("Convergence")


def _alone(
    table: pd.DataFrame, grows: str, labels: dict[str, str], covered: bool, ax: Any
) -> None:
    fixed = "M" if grows == "T" else "T"
    table = table[with_the_other_largest(table["T"], table["M"], grows)].sort_values(grows)
    sizes, other = table[grows], table[fixed].iloc[0]
    for k, (name, label) in enumerate(labels.items()):
        ax.plot(sizes, table[name], "o-", ms=4, color=f"C{k}", label=label)
    if covered:
        _reference(ax, np.sqrt(sizes), sizes, table["forecast"].iloc[0])
    if sizes.max() > other:
        ax.axvspan(
            max(other, sizes.min()), sizes.max(), color="0.92", label=f"{fixed} binds"
        )
    plots.log_axes(ax, sizes.unique())
    ax.set(xlabel=grows, title=f"In {grows}, at {fixed} = {other}")


def convergence(
    medians: pd.DataFrame, labels: dict[str, str], covered: bool, ax: plots.Axes | None
) -> plots.Figure:
    """Draw each view that the sizes allow; on given axes, only the first."""
    table = medians.reset_index()
    t, m = table["T"], table["M"]
    views = ["both"] * (
        t.nunique() > 1 and m.nunique() > 1 and table["delta"].nunique() > 1
    )
    views += [size for size in "TM" if with_the_other_largest(t, m, size).sum() > 1]
    views = views or ["T"]
    panels = (
        [plots.axes(ax)] if ax is not None or len(views) == 1 else plots.panels(len(views))
    )
    for view, panel in zip(views, panels, strict=False):
        if view == "both":
            _together(table, labels, covered, panel)
        else:
            _alone(table, view, labels, covered, panel)
    panels[0].set_ylabel("median error")
    if len(panels) == 1:
        return plots.finish(panels[0], panels[0].get_title())
    entries: dict[str, Any] = {}
    for panel in panels:
        handles, texts = panel.get_legend_handles_labels()
        entries |= {
            text: h for h, text in zip(handles, texts, strict=True) if text not in entries
        }
    figure = panels[0].figure
    figure.set_figheight(4)
    figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=4, frameon=False
    )
    return figure
