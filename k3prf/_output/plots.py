"""Plots of models and backtests, and the helpers that all plots share."""

from __future__ import annotations

from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from k3prf._input.labels import is_ordered
from k3prf._runtime.checks import optional

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NO_WIDTH = "\u200b"  # a label that begins with an underscore is left out of a legend
_MOST_LINES = 8


def axes(ax: Axes | None, size: tuple[float, float] = (7.5, 3.8)) -> Any:
    """Return `ax`, or new axes."""
    if ax is not None:
        return ax
    pyplot = optional("matplotlib.pyplot", "plot")
    new = pyplot.subplots(figsize=size, layout="constrained")[1]
    new.spines[["top", "right"]].set_visible(False)
    return new


def plain(label: Any) -> str:
    """Keep matplotlib from reading a name as mathematics, or hiding it from a legend."""
    text = str(label).replace("$", r"\$")
    return _NO_WIDTH + text if text.startswith("_") else text


def times(index: pd.Index, ax: Any) -> Any:
    """Return horizontal positions for labels, and give dates short tick labels."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        dates = optional("matplotlib.dates", "plot")
        locator = dates.AutoDateLocator()
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return index if is_ordered(index) else np.arange(len(index))


def line_over_time(ax: Any, values: pd.Series, **style: Any) -> None:
    """Draw a series as a line that breaks where a span of its dates is left out."""
    when = pd.Index(times(values.index, ax))
    steps = pd.Series(when).diff()
    resumes = np.flatnonzero(steps > 5 * steps.median())  # weekends are shorter gaps
    rows = np.insert(np.arange(len(when)), resumes, resumes)
    ax.plot(when[rows], np.insert(values.to_numpy(float), resumes, np.nan), **style)


def finish(ax: Any, title: str, crowded: bool = False) -> Figure:
    """Add the title and the legend, and return the figure."""
    ax.set_title(title)
    _, labels = ax.get_legend_handles_labels()
    if crowded or len(labels) > 3:  # the legend goes beside the plot
        ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    else:
        ax.legend(frameon=False)
    return ax.figure


def log_axes(ax: Any, ticks: Any) -> None:
    """Make both axes logarithmic, with plain numbers as labels."""
    ticker = optional("matplotlib.ticker", "plot")
    ax.set(xscale="log", yscale="log")
    ax.set_xticks(ticks, [f"{tick:.4g}" for tick in ticks])
    ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.minorticks_off()


def forecast(
    past: pd.Series,
    future: Any,
    bands: dict[float, Any],
    units: str,
    aggregate: str | None,
    ax: Axes | None,
) -> Figure:
    new = axes(ax)
    if not isinstance(future, pd.Series):
        future = pd.Series(future, past.index[-1] + 1 + np.arange(len(future)))
    when = times(past.index.append(future.index), new)
    behind, ahead = when[: len(past)], when[len(past) :]
    new.plot(behind, past.to_numpy(), color="0.25", lw=1.2, label="observed")
    label = f"forecast of the {aggregate} so far" if aggregate else "forecast"
    new.plot(ahead, future.to_numpy(), "o-", ms=3, color="C0", label=label)
    for k, (level, ends) in enumerate(bands.items()):
        style = {
            "color": "C0",
            "alpha": 0.3 / (1 + k / 2),
            "label": f"{level:.0%} interval",
        }
        if len(ahead) > 1:
            new.fill_between(ahead, *ends.T, lw=0, **style)
        else:
            new.vlines(ahead, *ends.T, lw=8, **style)
    if units:
        new.set_ylabel(units.replace(", ", ",\n"))
    return finish(new, f"Forecast of {plain(past.name)}")


def beside(ax: Any, line: Any, label: str, color: str = "0.25", style: str = "--") -> None:
    """Add other forecasts to a fan chart. Without dates, they are at the fan's own."""
    if isinstance(line, pd.Series) and is_ordered(line.index):
        when = times(line.index, ax)
    else:
        when = ax.lines[1].get_xdata()[-len(line) :]
    marker = "o" if len(line) == 1 else ""
    ax.plot(
        when,
        np.asarray(line),
        style + marker,
        ms=3,
        lw=1.4,
        color=color,
        label=plain(label),
    )


def factors(table: pd.DataFrame, ax: Axes | None) -> Figure:
    new = axes(ax)
    for name, values in ((table - table.mean()) / table.std()).items():
        new.plot(times(table.index, new), values.to_numpy(), lw=1, label=plain(name))
    new.set_ylabel("standard deviations")
    return finish(new, "Factors")


def tuning(table: pd.DataFrame, ax: Axes | None) -> Figure:
    new = axes(ax)
    settings = table.drop(columns=["score", "chosen"])
    varied = [name for name in settings if settings[name].nunique() > 1] or ["n_factors"]
    # The first setting that varies runs across, with a line for each value of the others.
    across, *others = varied
    groups = table.groupby(others) if others else [((), table)]
    groups = list(groups)
    if len(groups) > _MOST_LINES:
        # Of many lines, show the chosen one and a few that are evenly spaced.
        spaced = np.linspace(0, len(groups) - 1, _MOST_LINES - 1).round()
        groups = [g for k, g in enumerate(groups) if k in spaced or g[1]["chosen"].any()]
    for key, group in groups:
        label = ", ".join(f"{n} = {v:g}" for n, v in zip(others, key, strict=True))
        line = group.sort_values(across)
        new.plot(line[across], line["score"], "o-", ms=3, label=label or None)
    chosen = table[table["chosen"]]
    new.plot(chosen[across], chosen["score"], "k*", ms=12, label="chosen")
    if across in ("sigma", "gamma"):
        new.set_xscale("log")
        ticks = np.sort(table[across].unique())
        ticks = ticks[:: 1 + len(ticks) // 9]
        new.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
        new.minorticks_off()
    elif across != "coef0":
        ticks = table[across].unique()
        new.set_xticks(ticks[:: 1 + len(ticks) // 16])
    new.set(xlabel=across, ylabel="held-out R²")
    return finish(new, "Tuning")


def effects(table: pd.DataFrame, name: str, ax: Axes | None) -> Figure:
    new = axes(ax, (7.5, 1.4 + 0.24 * len(table)))
    rows = np.arange(len(table))
    new.barh(rows, table["average"], color="C0", alpha=0.7, label="average")
    new.plot(table["latest"], rows, "D", ms=4, color="C1", label="latest row")
    new.axvline(0, color="0.4", lw=0.8)
    new.set_yticks(rows, list(map(plain, table.index)))
    new.set_ylim(len(table) - 0.4, -0.6)
    new.locator_params(axis="x", nbins=6)
    new.set_xlabel("change in the forecast for one standard deviation")
    return finish(new, f"Largest marginal effects on {plain(name)}", crowded=True)


def relevance(weights: pd.Series, name: str, ax: Axes | None) -> Figure:
    new = axes(ax, (7.5, 1.4 + 0.24 * len(weights)))
    rows = np.arange(len(weights))
    new.barh(rows, weights.to_numpy(), color="C0", alpha=0.7)
    new.set_yticks(rows, list(map(plain, weights.index)))
    new.set(xlim=(0, 1.02), ylim=(len(weights) - 0.4, -0.6))
    new.set_xlabel("weight inside the kernel; the largest is 1")
    new.set_title(f"Most relevant predictors of {plain(name)}")
    return new.figure


def panels(count: int) -> list[Any]:
    """Return so many new axes, three to a row, with one vertical scale."""
    pyplot = optional("matplotlib.pyplot", "plot")
    n_columns = min(count, 3)
    n_rows = -(-count // n_columns)
    size = (1.5 + 3 * n_columns if count < 3 else 9, 0.4 + 2.8 * n_rows)
    figure = pyplot.figure(figsize=size, layout="constrained")
    grid = figure.subplots(n_rows, n_columns, sharey=True, squeeze=False).ravel()
    for spare in grid[count:]:
        spare.remove()
    for panel in grid[:count]:
        panel.spines[["top", "right"]].set_visible(False)
    return list(grid[:count])


def partial_dependence(curves: list[tuple[pd.Series, Any]], ax: Any) -> Figure:
    """Plot each curve above a rug of its predictor's observed values."""
    if not curves:
        raise ValueError("names is empty. Name at least one predictor.")
    drawn_on = panels(len(curves)) if ax is None else list(np.ravel(ax))
    if len(drawn_on) != len(curves):
        raise ValueError(f"Give one axes for each of the {len(curves)} names.")
    for panel, (curve, observed) in zip(drawn_on, curves, strict=True):
        grid = curve.index.to_numpy()
        panel.plot(grid, curve.to_numpy(), "o-" if len(grid) < 10 else "-", color="C0")
        # Far outliers would squeeze the curve; a long sample shows by its quantiles.
        ticks = observed[(observed >= grid[0]) & (observed <= grid[-1])]
        ticks = np.sort(ticks)[:: 1 + len(ticks) // 1000]
        along_the_foot = panel.get_xaxis_transform()
        panel.vlines(ticks, 0, 0.04, "0.3", lw=0.6, alpha=0.4, transform=along_the_foot)
        panel.margins(y=0.1)
        panel.locator_params(axis="x", nbins=5)
        panel.set_xlabel(plain(curve.index.name))
    drawn_on[0].set_ylabel(f"mean forecast of {plain(curves[0][0].name)}")
    return drawn_on[0].figure


def news(table: pd.DataFrame, top: int, always: int, of: str, ax: Axes | None) -> Figure:
    """Plot the `top` series, and the last rows, of which so many are `always` shown."""
    series = table[:-always]
    largest_first = series.iloc[np.argsort(-series.abs().sum(axis=1).to_numpy())]
    parts = [largest_first[:top]]
    if len(series) > top:
        parts.append(largest_first[top:].sum().to_frame("all others").T)
    shown = pd.concat([*parts, table[-always:]])
    new = axes(ax, (7.5, 1.4 + 0.26 * len(shown)))
    rows = np.arange(len(shown))
    for name, shift in zip(shown, (-0.2, 0.2, 0), strict=True):
        new.barh(rows + shift, shown[name], 0.4, label=name)
    new.axvline(0, color="0.4", lw=0.8)
    new.set_yticks(rows, list(map(plain, shown.index)))
    new.set(ylim=(len(shown) - 0.4, -0.6), xlabel=f"effect on the {of}")
    change = table.to_numpy().sum()
    return finish(
        new, f"What moved the {of} of {table.columns.name} by {change:+.3g}", crowded=True
    )


def diagnostics(
    errors: pd.Series, lags: int, fig: Figure | None, size: tuple[float, float]
) -> Figure:
    pyplot = optional("matplotlib.pyplot", "plot")
    fig = fig or pyplot.figure(figsize=size, layout="constrained")
    path, histogram, quantiles, correlogram = fig.subplots(2, 2).flat
    z = errors.to_numpy() / np.sqrt(np.mean(errors**2))
    normal = NormalDist()
    path.plot(times(errors.index, path), z, lw=1)
    path.axhline(0, color="0.6", lw=0.8)
    path.set_title("Held-out errors, over their root mean square")

    histogram.hist(z, min(60, max(10, len(z) // 8)), density=True, alpha=0.7)
    grid = np.linspace(-4, 4, 200)
    histogram.plot(grid, list(map(normal.pdf, grid)), color="C1", label="normal")
    finish(histogram, "Histogram")

    expected = list(map(normal.inv_cdf, (np.arange(len(z)) + 0.5) / len(z)))
    quantiles.plot(expected, np.sort(z), "o", ms=3)
    quantiles.axline((0, 0), slope=1, color="C1")
    quantiles.set(title="Quantiles", xlabel="normal", ylabel="errors")

    centred = z - z.mean()
    steps = range(1, min(lags, len(z) - 1) + 1)
    correlations = [centred[k:] @ centred[:-k] / (centred @ centred) for k in steps]
    correlogram.bar(steps, correlations)
    band = 1.96 / np.sqrt(len(z))
    correlogram.axhspan(-band, band, color="0.85", zorder=0)
    correlogram.set(title="Correlogram", xlabel="lag")
    return fig
