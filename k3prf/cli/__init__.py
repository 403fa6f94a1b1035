"""The command line."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

from k3prf._output.archive import replacing
from k3prf._output.escaping import console_text, csv_text
from k3prf._runtime.wording import on_the_command_line
from k3prf.cli._parser import parser

__all__: list[str] = []

_READ = ("file", "target_file", "earlier")
_WRITTEN = ("output", "plot", "report")


def _say(kind: str, message: Any) -> None:
    if sys.stderr:
        print(f"k3prf: {kind}: {message}", file=sys.stderr)


def _require_distinct_files(args: argparse.Namespace) -> None:
    """Refuse to write over a file that is read, or over another output."""
    given = {
        name: Path(value).resolve()
        for name, value in vars(args).items()
        if name in _READ + _WRITTEN and value
    }
    taken = {given[name]: "the input file" for name in _READ if name in given}
    taken |= {
        Path(path).resolve(): "a file of --given" for path in vars(args).get("given") or ()
    }
    for flag in _WRITTEN:
        if given.get(flag) in taken:
            raise ValueError(f"--{flag} names {taken[given[flag]]}. Choose another name.")
        if flag in given:
            taken[given[flag]] = f"the file of --{flag}"


def _run(args: argparse.Namespace) -> None:
    names = getattr(args, "target", None)
    if (
        isinstance(names, list)
        and names[1:]
        and not args.file
        and Path(names[-1]).is_file()
    ):
        args.file = names.pop()  # as in: forecast --target gdp data.csv
    _require_distinct_files(args)
    if args.output is None:
        print(console_text(args.run(args)[0]), flush=True)
        return
    # Opened first, so that a bad path fails before a long run.
    with replacing(args.output) as file:
        text, table = args.run(args)
        labels = {
            c: table[c].map(csv_text)
            for c in ("target", "method", "scenario")
            if c in table
        }
        table.assign(**labels).to_csv(file, index=False)
    print(console_text(text), flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    args = parser().parse_args(argv)
    # Several targets on one panel give the same warnings, and once is enough.
    say_once = cache(partial(_say, "warning"))
    with warnings.catch_warnings(), on_the_command_line():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: say_once(str(message))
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
