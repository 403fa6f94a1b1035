"""A folder that keeps a backtest's finished origins, and proves that they are its own."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import NoReturn, TypeAlias

import numpy as np
import pandas as pd

from k3prf._base.storage import Content, upgraded
from k3prf._output import archive
from k3prf._runtime.checks import listing, warn
from k3prf._runtime.types import Array
from k3prf.evaluation._fingerprint import digest, fingerprint, table_digest
from k3prf.evaluation._origin import Outcome, Plan

# From a plan and some stretches of origins to the outcome of each origin.
Runner: TypeAlias = Callable[[Plan, Sequence[range]], dict[int, Outcome]]


def _changed(before: dict[str, str], now: dict[str, str]) -> set[str]:
    paths = before.keys() | now.keys()
    return {path for path in paths if before.get(path) != now.get(path)}


def _agree(first: Array, second: Array) -> bool:
    """Whether two runs gave the same, but for the rounding of another machine."""
    if first.shape != second.shape:
        return False
    size = np.abs(first[~np.isnan(first)]).max(initial=0)
    return np.allclose(first, second, rtol=1e-9, atol=1e-12 * size, equal_nan=True)


def _values(outcomes: dict[int, Outcome], origins: Iterable[int], m: int) -> Array:
    """Return all that method `m` gave at some origins, and the data's means."""
    parts = []
    for t in origins:
        out = outcomes[t]
        parts += [out.forecasts[m : m + 1], out.quantiles[:, m : m + 1], out.benchmark]
    return np.concatenate([part.ravel() for part in parts])


class Checkpoint:
    """One file for each origin, and one that says what they were made from."""

    def __init__(
        self, folder: str | PathLike[str], plan: Plan, values: Array, dates: pd.Index
    ) -> None:
        self._folder = Path(folder).expanduser()
        self._plan = plan
        data = table_digest(values), list(map(str, dates)), list(map(str, plan.names))
        design = asdict(plan.design)
        if design["units"] is None:  # as in the checkpoints of releases without it
            del design["units"]
        self._manifest: Content = {
            "kind": "checkpoint",
            "data": digest(data),
            "settings": digest((design, plan.min_train)),
            "methods": [fingerprint(method) for method in plan.methods],
            "state": [[] for _ in plan.methods],  # the paths that running a method changes
        }
        if self._folder.is_file():
            raise NotADirectoryError(f"{folder} is a file. Give a folder as checkpoint.")
        self._folder.mkdir(parents=True, exist_ok=True)
        self._path = self._folder / "backtest.k3prf"

    def _origin_path(self, origin: int) -> Path:
        return self._folder / f"origin-{origin}.k3prf"

    def _refuse(self, what: str) -> NoReturn:
        raise ValueError(
            f"{self._folder} holds a backtest with other {what}. Repeat that call to "
            "resume it, or give an empty folder as checkpoint."
        )

    def resume(self, stretches: Sequence[range], run: Runner) -> dict[int, Outcome]:
        """Return the outcomes that were kept, once they have proved to be this plan's."""
        done: dict[int, Outcome] = {}
        if any(self._folder.glob("origin-*.k3prf")):
            doubtful = self._compare_manifests()
            for stretch in stretches:
                done |= self._read(stretch)
            kept = [stretch for stretch in stretches if stretch[0] in done]
            if kept:
                self._verify(done, kept, doubtful, run)
            else:  # what is there proves nothing, and must not pass for ours later
                self._require_none(doubtful)
        archive.write(self._path, self._manifest)
        return done

    def _require_none(self, doubtful: list[int]) -> None:
        if doubtful:
            labels = [self._plan.design.methods[m] for m in doubtful]
            self._refuse(f"methods ({listing(labels)})")

    def _compare_manifests(self) -> list[int]:
        """Refuse other data or settings. Return the methods that look different."""
        if not self._path.exists():
            self._refuse("data and settings and methods")
        saved = upgraded(*archive.read(self._path))
        methods = range(len(self._plan.methods))
        if saved["methods"] is None:  # it does not say what it was made from
            return list(methods)
        if other := [k for k in ("data", "settings") if saved[k] != self._manifest[k]]:
            self._refuse(" and ".join(other))
        self._manifest["state"] = saved["state"]
        return [
            m
            for m in methods
            if _changed(saved["methods"][m], self._manifest["methods"][m])
            - set(saved["state"][m])
        ]

    def _read(self, stretch: range) -> dict[int, Outcome]:
        """Return a stretch's outcomes, or none if any is absent or damaged."""
        with suppress(FileNotFoundError, ValueError):
            contents = {t: upgraded(*archive.read(self._origin_path(t))) for t in stretch}
            return {t: Outcome(**content["outcome"]) for t, content in contents.items()}
        return {}

    def _verify(
        self, done: dict[int, Outcome], kept: list[range], doubtful: list[int], run: Runner
    ) -> None:
        """Run every method again at the ends of what was kept, and doubtful ones on all."""
        ends = [kept[0], kept[-1]] if len(kept) > 1 else kept
        origins = [t for stretch in ends for t in stretch]
        again = run(self._plan, ends)
        for m, label in enumerate(self._plan.design.methods):
            if _agree(_values(done, origins, m), _values(again, origins, m)):
                continue
            once_more = {} if m in doubtful else run(self._alone(m), ends)
            repeats = not once_more or _agree(
                _values(again, origins, m), _values(once_more, origins, 0)
            )
            if repeats:
                self._require_none([m])
            warn(
                f"{label} is random, so its kept forecasts cannot be checked, and differ "
                "from those of a run in one go. Give it a seed."
            )

        between = kept[1:-1]
        origins = [t for stretch in between for t in stretch]
        for m in doubtful if between else ():
            again = run(self._alone(m), between)
            if not _agree(_values(done, origins, m), _values(again, origins, 0)):
                self._require_none([m])

    def _alone(self, m: int) -> Plan:
        return replace(self._plan, methods=[self._plan.methods[m]])

    def keep(self, origin: int, outcome: Outcome) -> None:
        content = {"kind": "origin", "outcome": asdict(outcome)}
        archive.write(self._origin_path(origin), content)

    def note_state(self) -> None:
        """Remember what running the methods has changed, such as counts: no settings."""
        manifest = self._manifest
        for m, method in enumerate(self._plan.methods):
            changed = _changed(manifest["methods"][m], fingerprint(method))
            manifest["state"][m] = sorted(changed.union(manifest["state"][m]))
        archive.write(self._path, manifest)
