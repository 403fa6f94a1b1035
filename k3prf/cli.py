"""The command line."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import pandas as pd

from k3prf import datasets, kernels, simulation
from k3prf._core.scaling import MISSING
from k3prf._input.blocks import select_columns
from k3prf._input.date_text import date_fields, standard_date
from k3prf._input.labels import is_dated
from k3prf._output.archive import replacing
from k3prf._output.escaping import console_text, csv_text
from k3prf._runtime.checks import between
from k3prf._version import __version__
from k3prf.datasets._table import Options, read_table
from k3prf.ensemble import Ensemble
from k3prf.evaluation._backtest import backtest
from k3prf.model import K3PRF

__all__: list[str] = []

_UNITS = {
    2: "change",
    3: "second difference",
    4: "log",
    5: "change in the log",
    6: "second difference of the log",
    7: "change in the growth rate",
}
# Messages name Python arguments; here the way out is a flag.
_FLAGS = {
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--monthfirst",
    "date_column=False": "--no-dates",
    r"gap_codes=\[\]": "--gap-codes alone",
    "gap_codes=": "--gap-codes",
    r"\b(date_column|decimal|encoding|sheet|header|exclude|missing|table)=": r"--\1 ",
    "--date_column": "--date-column",
    r"(--\w+) \.": r"\1.",
    r"sort them and use reset_index\(drop=True\)": "use --no-dates",
    "K3PRF with lags=4": "--lags 4 without --ensemble",
    'aggregate="sum"': "--aggregate sum",
    "K3PRF without lags": "neither --ensemble nor --lags",
    r"End the data at (the target's last value \()?([-\w:]*\d)\)?": r"Use --end \2",
    "; see `failures`": "",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"k3prf: error: {message}. See {self.prog} --help.\n")


def number(text: str) -> Any:
    """Read a count or a share; argparse shows this name in its errors."""
    return int(text) if text.isdigit() else float(text)


def size(text: str) -> tuple[int, int]:
    """Read 200, or 200x50 for T and M apart."""
    t, _, m = text.lower().partition("x")
    return int(t), int(m or t)


def _count_or_name(text: str) -> int | str:
    return int(text) if text.isdigit() else text


def _add_data(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", nargs="?", help="a FRED file or a table; default: the bundled FRED-MD")
    add("--aggregate", choices=["mean", "sum"], help="target the next h periods together")
    add("--missing", choices=MISSING, default="impute", help="default: impute")
    add = command.add_argument_group("reading the file").add_argument
    add("--start", help="the first date to use")
    add("--end", help="the last date to use")
    add("--levels", action="store_true", help="do not apply a FRED file's transforms")
    add("--date-column", metavar="NAME")
    add("--no-dates", dest="date_column", action="store_const", const=False)
    add("--dayfirst", action="store_const", const=True, help="3/1/1959 is in January")
    add("--monthfirst", dest="dayfirst", action="store_const", const=False)
    add("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    add("--encoding", help="such as cp1251")
    add("--sheet", help="a workbook's sheet, by name or from 0")
    add("--header", type=int, metavar="LINE", help="the line of names, from 1")
    add("--exclude", nargs="+", default=(), metavar="NAME", help="columns to leave out")
    add("--gap-codes", nargs="*", metavar="CODE", help="default: -99.99 and its like")
    add("--table", type=int, metavar="N", help="which of a file's tables, from 1")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="k3prf", description="The Kernel Three-Pass Regression Filter.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(run: Any, text: str, output: str) -> argparse.ArgumentParser:
        new = commands.add_parser(run.__name__[1:], help=text, description=text)
        new.add_argument("--output", metavar="CSV", help=f"write {output} to this file")
        new.set_defaults(run=run)
        return new

    forecast = command(_forecast, "Forecast one series, with intervals.", "the forecasts")
    add = forecast.add_argument
    add("--target", help="the column to forecast; INDPRO in the bundled panel")
    add("--horizon", type=int, default=1, help="periods ahead; default: 1")
    add("--alpha", type=float, default=0.1, help="default: 0.1, for 90%% intervals")
    add("--ensemble", action="store_true", help="use the ensemble, not the filter alone")
    add("--kernel", choices=kernels.NAMED, help="default: gaussian")
    add("--n-factors", type=_count_or_name, metavar="N", help="a number, or cv")
    add("--lags", type=int, help="lags of the target; default: 0")
    _add_data(forecast)

    back = command(_backtest, "Compare methods out of sample.", "every forecast")
    add = back.add_argument
    add("--targets", "--target", nargs="+", metavar="NAME", help="default: every column")
    add("--horizons", "--horizon", nargs="+", type=int, default=[1], metavar="H")
    add("--methods", nargs="+", default=["k3prf", "ar"], help="default: k3prf ar")
    add("--window", type=number, default=0.7, help="rows, or their share; default: 0.7")
    add("--scheme", choices=["rolling", "expanding"], default="rolling")
    add("--look-ahead", action="store_true", help="the paper's window; it flatters")
    _add_data(back)

    rates = command(_rates, "Check the theorems' rates by simulation.", "every error")
    add = rates.add_argument
    add("--sizes", nargs="+", type=size, help="such as 200 400x100")
    add("--reps", type=int, help="default: 400, or 200 through a kernel")
    add("--kernel", choices=["linear", "polynomial", "gaussian"], default="linear")
    add("--contamination", type=float, default=0.0, help="all but 0 break Assumption 5")
    add("--proxies", choices=["theory", "auto"], default="theory")
    for each in (back, rates):
        each.add_argument("--seed", type=int, default=0)
        each.add_argument("--n-jobs", type=int, default=-1, help="default: every core")
        each.add_argument("--quiet", action="store_true", help="no progress bar")
    return parser


def _panel(args: argparse.Namespace) -> tuple[pd.DataFrame, Any]:
    """Return the panel to model, and the transform codes that made it, if any."""
    if args.file is None:
        fred = datasets.load_fred_md()
        unwanted = select_columns(fred.levels, list(args.exclude)).columns
        panel, tcodes = fred.levels.drop(columns=unwanted), fred.tcodes
    else:
        options = Options(*(getattr(args, name) for name in Options._fields))
        panel, tcodes = read_table(args.file, options)
    tcodes = None if args.levels else tcodes
    if tcodes is not None:
        panel = datasets.apply_tcodes(panel, tcodes)
    ends = [
        text and _bound(text, panel.index, args.dayfirst) for text in (args.start, args.end)
    ]
    chosen = panel.loc[slice(*ends)]
    if chosen.empty:
        raise ValueError(
            f"--start and --end leave no rows of {panel.index[0]} to {panel.index[-1]}."
        )
    return chosen, tcodes


def _bound(text: str, index: pd.Index, dayfirst: bool | None) -> str:
    """Return a date in a form that pandas cannot misread."""
    if not is_dated(index) or not date_fields(text, bare=True):
        raise ValueError("--start and --end take dates like 1990Q1, and a file with dates.")
    return standard_date(text, dayfirst)


def _forecast(args: argparse.Namespace) -> tuple[str, pd.DataFrame]:
    between(args.alpha, "--alpha", 0, 1)
    panel, tcodes = _panel(args)
    if args.target is None and args.file is not None:
        raise ValueError("Name the column to forecast with --target.")
    name = args.target or "INDPRO"
    options = {k: getattr(args, k) for k in ("kernel", "n_factors", "lags")}
    options = {k: value for k, value in options.items() if value is not None}
    if args.ensemble and options:
        raise ValueError("--ensemble takes none of --kernel, --n-factors and --lags.")
    options |= {k: getattr(args, k) for k in ("horizon", "aggregate", "missing")}
    model = Ensemble if args.ensemble else K3PRF
    results = model(select_columns(panel, [name]), panel, **options).fit()
    table = results.get_forecast().summary_frame(args.alpha)
    unit = "" if tcodes is None else f" ({_UNITS.get(tcodes[name], 'level')})"
    title = f"Forecasts of {name}{unit}, with {100 - 100 * args.alpha:g}% intervals"
    if args.aggregate:
        title += f"\nEach is the {args.aggregate} over all periods up to its date."
    text = f"{results.summary()}\n\n{title}\n{table.to_string()}"
    marks = {"aggregate": args.aggregate} if args.aggregate else {}
    return text, table.assign(**marks).rename_axis("date").reset_index()


def _running(args: argparse.Namespace) -> dict[str, Any]:
    return {"seed": args.seed, "n_jobs": args.n_jobs, "progress": not args.quiet}


def _backtest(args: argparse.Namespace) -> tuple[str, pd.DataFrame]:
    names = "targets horizons methods window scheme aggregate look_ahead missing"
    options = {name: getattr(args, name) for name in names.split()}
    results = backtest(_panel(args)[0], **options, **_running(args))
    return str(results.summary()), results.forecasts


def _rates(args: argparse.Namespace) -> tuple[str, pd.DataFrame]:
    dgp: Any = simulation.FactorDGP(contamination=args.contamination)
    if args.kernel != "linear":
        dgp = simulation.KernelDGP(args.kernel, contamination=args.contamination)
    options = {"proxies": args.proxies, **_running(args)}
    study = simulation.rate_study(dgp, args.sizes, args.reps, **options)
    return str(study.summary()), study.errors


def _say(kind: str, message: Any) -> None:
    text = " ".join(str(message).split())
    for pattern, flag in _FLAGS.items():
        text = re.sub(pattern, flag, text)
    if sys.stderr:
        print(f"k3prf: {kind}: {text}", file=sys.stderr)


def _run(args: argparse.Namespace) -> None:
    if args.output is None:
        print(console_text(args.run(args)[0]), flush=True)
        return
    source = getattr(args, "file", None)
    if source and Path(args.output).resolve() == Path(source).resolve():
        raise ValueError("--output names the input file. Choose another name.")
    # Opened first, so that a bad path fails before a long run.
    with replacing(args.output) as file:
        text, table = args.run(args)
        labels = {c: table[c].map(csv_text) for c in ("target", "method") if c in table}
        table.assign(**labels).to_csv(file, index=False)
    print(console_text(text), flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    args = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            _run(args)
        except BrokenPipeError:
            # The reader, such as head, has left; Python's last flush must not complain.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except KeyboardInterrupt:
            return 130
        except (ValueError, OSError, MemoryError, ImportError) as error:
            _say("error", error)
            return 1
    return 0
