"""What each command does. It returns text to print, and a table for --output."""

import argparse
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from k3prf import datasets, simulation
from k3prf._input import spans
from k3prf._input.blocks import select_columns
from k3prf._input.date_text import date_fields, standard_date
from k3prf._input.labels import is_dated
from k3prf._output.archive import replacing
from k3prf._runtime.checks import between, listing, one_of, optional, warn
from k3prf.auto import AutoK3PRF
from k3prf.datasets._options import Options, flags_starting
from k3prf.datasets._table import read_table
from k3prf.ensemble import Ensemble
from k3prf.evaluation import _backtest
from k3prf.model import K3PRF
from k3prf.nowcast import Nowcast
from k3prf.nowcast._periods import by_period, months_in

_UNITS = {
    2: "change",
    3: "second difference",
    4: "log",
    5: "change in the log",
    6: "second difference of the log",
    7: "change in the growth rate",
}


def _reading_options(args: argparse.Namespace, prefix: str = "") -> dict[str, Any]:
    """Return the reading options that were given, for the main file or with a prefix."""
    options = {name: getattr(args, prefix + name) for name in Options._fields}
    return {name: value for name, value in options.items() if value not in (None, ())}


def _read_target_file(args: argparse.Namespace) -> pd.DataFrame:
    # Two files of one user mostly write dates and numbers alike, but differ in layout.
    shared = ("dayfirst", "decimal", "encoding", "gap_codes")
    options = {name: getattr(args, name) for name in shared}
    options.update(_reading_options(args, "target_"))
    with flags_starting("--target-"):
        return datasets.read_panel(args.target_file, **options)


def _read(
    args: argparse.Namespace, to_the_end: bool = False
) -> tuple[pd.DataFrame, pd.DataFrame, Any]:
    """Return the panel to model, the file's own values, and any transform codes."""
    if args.file is None:
        fred = datasets.load_fred_md()
        unwanted = select_columns(fred.levels, list(args.exclude)).columns
        panel, tcodes = fred.levels.drop(columns=unwanted), fred.tcodes
    else:
        panel, tcodes = read_table(args.file, Options(**_reading_options(args)))
    tcodes = None if args.levels else tcodes
    levels = panel
    if tcodes is not None:
        panel = datasets.apply_tcodes(panel, tcodes)
    ends = [
        text and _bound(text, panel.index, args.dayfirst) for text in (args.start, args.end)
    ]
    chosen = panel.loc[ends[0] : None if to_the_end else ends[1]]
    if chosen.empty:
        raise ValueError(
            f"--start and --end leave no rows of {panel.index[0]} to {panel.index[-1]}."
        )
    return chosen, levels.loc[chosen.index], tcodes


def _bound(text: str, index: pd.Index, dayfirst: bool | None) -> str:
    """Return a date in a form that pandas cannot misread."""
    if not is_dated(index) or not date_fields(text, bare=True):
        raise ValueError(
            f"{text!r} is no date, or the file has none. --start and its like take dates "
            "such as 1990Q1, and a dated file."
        )
    return standard_date(text, dayfirst)


def _model(args: argparse.Namespace) -> Callable[..., Any]:
    options = {k: getattr(args, k) for k in ("kernel", "n_factors", "lags")}
    options = {k: value for k, value in options.items() if value is not None}
    if args.auto and (options or args.ensemble):
        raise ValueError(
            "--auto takes none of --ensemble, --kernel, --n-factors and --lags."
        )
    if args.ensemble and options:
        raise ValueError("--ensemble takes none of --kernel, --n-factors and --lags.")
    options |= {
        "horizon": args.horizon,
        "aggregate": args.aggregate,
        "missing": args.missing,
    }
    if args.auto:
        return partial(AutoK3PRF, seasonal=args.seasonal, **options)
    if args.seasonal != "auto" or args.controls:
        raise ValueError("--seasonal and --controls need --auto. Add it.")
    return partial(Ensemble if args.ensemble else K3PRF, **options)


def _targets(args: argparse.Namespace) -> list[Any]:
    if args.target is None and args.file is not None:
        raise ValueError("Name the column to forecast with --target.")
    names = list(dict.fromkeys(args.target or ["INDPRO"]))
    if len(names) > 1 and not args.auto:
        raise ValueError("Several targets need --auto. Add it, or name one --target.")
    return names


def forecast(args: argparse.Namespace) -> tuple[str, pd.DataFrame]:
    between(args.alpha, "--alpha", 0, 1)
    model, names = _model(args), _targets(args)
    panel, levels, tcodes = _read(args)
    if args.controls:
        # They are no predictors, and their rows may go on after all others have ended.
        uncut = _read(args, to_the_end=True)[1] if args.end else levels
        model = partial(model, controls=select_columns(uncut, args.controls))
        levels = levels.drop(columns=args.controls)
        levels = levels.loc[: levels.last_valid_index()]
        panel = panel.loc[levels.index, levels.columns]
    targets = select_columns(levels if args.auto else panel, names)
    texts, tables = [], []
    with _chart(args, len(names)) as axes:
        for name, ax in zip(names, axes, strict=True):
            results = model(targets[name], panel).fit()
            table = results.get_forecast().summary_frame(args.alpha)
            plain = tcodes is None or args.auto
            unit = "" if plain else f" ({_UNITS.get(tcodes[name], 'level')})"
            title = f"Forecasts of {name}{unit}, with {100 - 100 * args.alpha:g}% intervals"
            if args.auto and results.target_transform == "log-diff":
                title += "\nIt is modelled in logs, so the column mean is a median."
            if args.aggregate:
                title += f"\nEach is the {args.aggregate} over all periods up to its date."
                table = table.assign(aggregate=args.aggregate)
            shown = table.drop(columns="aggregate", errors="ignore").to_string()
            texts.append(f"{results.summary()}\n\n{title}\n{shown}")
            tables.append(table.rename_axis("date").reset_index())
            if args.auto:
                tables[-1].insert(0, "target", name)
            if ax is not None:
                results.plot_forecast(levels=sorted({0.5, 1 - args.alpha}), ax=ax)
    return "\n\n".join(texts), pd.concat(tables)


def _nowcast_target(
    args: argparse.Namespace, levels: pd.DataFrame
) -> tuple[pd.Series, bool]:
    """Return the target, and whether it is a level to take the growth of."""
    if args.target_file is None and _reading_options(args, "target_"):
        raise ValueError("Flags such as --target-sheet need a --target-file to read.")
    if args.target is None and args.target_file is None:
        if args.file is not None:
            warn("The target is the bundled US real GDP. Name your own with --target.")
        return datasets.load_gdp(), True
    if args.target_file is not None:
        levels = _read_target_file(args)
    if args.target is None and levels.shape[1] > 1:
        raise ValueError(f"Name one of {listing(levels.columns)} with --target.")
    return select_columns(levels, [args.target or levels.columns[0]]).iloc[
        :, 0
    ], args.growth


def nowcast(args: argparse.Namespace) -> tuple[str, pd.DataFrame]:
    between(args.alpha, "--alpha", 0, 1)
    panel, levels, _ = _read(args)
    given, level = _nowcast_target(args, levels)
    block = by_period(given, "The target")
    target = pd.Series(block.values[:, 0], block.index, name=given.name)
    if level:
        if (target <= 0).any():
            raise ValueError(
                "--growth needs a positive level. Leave it out for a growth rate."
            )
        target = 100 * ((target / target.shift()) ** (12 // months_in(target.index)) - 1)
    if (args.target is None and args.target_file is None) or args.end:
        # A period that ends with the predictors, or later, was not published yet.
        last: Any = by_period(panel, "The file").index
        target = target[target.index.end_time < last[-1].end_time]
    options = {k: getattr(args, k) for k in ("kernel", "n_factors", "aggregation")}
    options["seasonal"] = args.seasonal
    with _chart(args, 1) as (ax,):
        results = Nowcast(target, panel, **options).fit()
        table = results.get_forecast(args.steps).summary_frame(args.alpha)
        if ax is not None:
            results.plot_forecast(args.steps, levels=sorted({0.5, 1 - args.alpha}), ax=ax)
    unit = " (annualized growth, %)" if level else ""
    title = f"Nowcasts of {target.name}{unit}, with {100 - 100 * args.alpha:g}% intervals"
    text = f"{results.summary()}\n\n{title}\n{table.round(3).to_string()}"
    return text, table.rename_axis("date").reset_index()


@contextmanager
def _chart(args: argparse.Namespace, count: int) -> Iterator[list[Any]]:
    """Yield axes for --plot, or None for each, and write the file at the end."""
    if args.plot is None:
        yield [None] * count
        return
    kind = one_of(
        Path(args.plot).suffix[1:].lower(), "--plot's ending", ("png", "pdf", "svg")
    )
    figures = optional("matplotlib.figure", "plot")
    figure = figures.Figure((8, 3.5 * count), layout="constrained")
    with replacing(args.plot) as file:
        yield list(figure.subplots(count, squeeze=False)[:, 0])
        figure.savefig(file, format=kind)


def _running(args: argparse.Namespace) -> dict[str, Any]:
    return {"seed": args.seed, "n_jobs": args.n_jobs, "progress": not args.quiet}


def backtest(args: argparse.Namespace) -> tuple[str, pd.DataFrame]:
    names = "targets horizons methods window scheme aggregate look_ahead missing"
    names += " predictors refit_every quantiles min_train checkpoint"
    options = {name: getattr(args, name) for name in names.split()}
    panel = _read(args)[0]

    def date(text: str | None) -> Any:
        return text and _bound(text, panel.index, args.dayfirst)

    if isinstance(args.window, str):
        options["window"] = date(args.window)
    # Read first, so that a bad date fails before a long run.
    ends = date(args.score_start), date(args.score_end)
    exclude = [
        (date(t.split("..")[0]), date(t.split("..")[-1])) for t in args.score_exclude or ()
    ]
    spans.named(panel.index, exclude)
    results = _backtest.backtest(panel, **options, **_running(args))
    if any(ends) or exclude:
        results = results.subset(*ends, exclude)
    return str(results.summary(loss=args.loss)), results.forecasts


def rates(args: argparse.Namespace) -> tuple[str, pd.DataFrame]:
    dgp: Any = simulation.FactorDGP(contamination=args.contamination)
    if args.kernel != "linear":
        dgp = simulation.KernelDGP(args.kernel, contamination=args.contamination)
    options = {"proxies": args.proxies, **_running(args)}
    study = simulation.rate_study(dgp, args.sizes, args.reps, **options)
    return str(study.summary()), study.errors
