"""No output of a command may replace one of its inputs, or another output."""

import argparse
import unicodedata
from collections.abc import Iterator
from importlib import resources
from pathlib import Path

_READ = ("file", "target_file", "earlier", "given")
_WRITTEN = ("checkpoint", "output", "plot", "report")


def _resolved(path: object) -> Path:
    """Spell a path as the readers and the writer do."""
    return Path(str(path)).expanduser().resolve()


def _are_one(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)  # the system knows its links, and its letter case
    if first.exists() or second.exists():
        return False
    # Neither is there to ask, and on macOS or Windows these would be one file.
    one, other = (unicodedata.normalize("NFC", str(p)).casefold() for p in (first, second))
    return one == other


def _inputs(args: argparse.Namespace) -> Iterator[tuple[Path, str]]:
    for name in _READ:
        given = vars(args).get(name) or []
        for path in given if isinstance(given, list) else [given]:
            yield (
                _resolved(path),
                "a file of --given" if name == "given" else "the input file",
            )
    for bundled in resources.files("k3prf.datasets").iterdir():
        if ".csv" in bundled.name:
            yield _resolved(bundled), "the bundled data"


def _is_kept_in(path: Path, folder: Path) -> bool:
    """Whether a path is like those that a backtest writes into its checkpoint."""
    return _are_one(path.parent, folder) and path.suffix.lower() == ".k3prf"


def require_distinct_files(args: argparse.Namespace) -> None:
    taken = list(_inputs(args))
    outputs = {f: _resolved(vars(args)[f]) for f in _WRITTEN if vars(args).get(f)}
    for flag, path in outputs.items():
        for other, role in taken:
            if _are_one(path, other):
                raise ValueError(f"--{flag} names {role}. Choose another name.")
        taken.append((path, f"the file of --{flag}"))
    for path, role in taken if "checkpoint" in outputs else ():
        if _is_kept_in(path, outputs["checkpoint"]):
            raise ValueError(f"--checkpoint could replace {role}. Choose another folder.")
