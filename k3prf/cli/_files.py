"""The files of --plot and --report. They are opened first, so a bad path fails early."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

from k3prf._input.date_text import date_fields
from k3prf._page.report import Entry, Page
from k3prf._runtime.checks import heard_warnings, one_of, optional, warn
from k3prf._runtime.files import replacing


@contextmanager
def chart(args: argparse.Namespace, count: int) -> Iterator[list[Any]]:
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


class PageFile:
    """The report, if one was asked for, and the warnings that concern all its series."""

    def __init__(self, file: IO[bytes] | None, failed: list[Any]) -> None:
        self._failed = failed
        self._file = file
        self._warnings: list[str] = []

    @contextmanager
    def hearing(self) -> Iterator[None]:
        with heard_warnings() as messages:
            yield
        self._warnings += messages

    def write(self, page: Page, entries: list[Entry]) -> None:
        if self._file is None:
            return
        self._file.write(replace(page, warnings=self._warnings).html(entries).encode())
        for entry in entries:
            if entry.failure is not None:
                self._failed.append(entry.name)
                warn(f"{entry.name} failed, and the report says so. {entry.failure}")


@contextmanager
def page_file(args: argparse.Namespace) -> Iterator[PageFile]:
    if args.report is None:
        yield PageFile(None, [])
        return
    for module in ("jinja2", "matplotlib"):
        optional(module, "plot")
    with replacing(args.report) as file:
        yield PageFile(file, args.failed)


def earlier_arguments(args: argparse.Namespace) -> argparse.Namespace | None:
    """Return the same flags for the data of --earlier: an older file, or an earlier end."""
    if args.earlier is None:
        return None
    if args.report is None:
        raise ValueError("--earlier is shown in the report. Add --report.")
    if Path(args.earlier).expanduser().is_file():
        changed = {"file": args.earlier}
    elif date_fields(args.earlier, bare=True):
        changed = {"end": args.earlier}
    else:
        raise ValueError(
            f"--earlier takes an older file of the same data, or a date such as 2026-05 to "
            f"end them at; {args.earlier!r} is neither."
        )
    return argparse.Namespace(**vars(args) | changed)
