"""A folder that keeps a backtest's finished origins."""

import hashlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from os import PathLike
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numpy as np
import pandas as pd

from k3prf._output import archive
from k3prf._runtime.types import Array
from k3prf._version import __version__
from k3prf.evaluation._origin import Outcome, Plan
from k3prf.evaluation._task import Method

_DEPTH = 12


def _describe(value: Any, depth: int = 0) -> Any:
    """Reduce settings and users' code to values that are the same in every process."""
    each = partial(_describe, depth=depth + 1)
    if depth > _DEPTH or isinstance(value, str | bytes | int | float | np.generic | None):
        return repr(value) if depth <= _DEPTH else None
    if isinstance(value, pd.Index | pd.Series | pd.DataFrame | np.ndarray):
        frame = pd.DataFrame(np.ravel(value) if isinstance(value, np.ndarray) else value)
        rows = pd.util.hash_pandas_object(frame).to_numpy()
        return np.shape(value), hashlib.sha256(rows.tobytes()).hexdigest()
    if isinstance(value, Mapping):
        return [(str(key), each(item)) for key, item in value.items()]
    if isinstance(value, list | tuple | set | frozenset):
        items = list(map(each, value))
        return items if isinstance(value, list | tuple) else sorted(map(repr, items))
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, each(value.co_consts)
    if isinstance(value, FunctionType):
        # Of the variables around it, numbers and text are settings; others may be state.
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        around = [*cells, *map(value.__globals__.get, value.__code__.co_names)]
        plain = [v for v in around if type(v) in (int, float, str)]
        return each((value.__code__, value.__defaults__, value.__kwdefaults__, plain))
    if isinstance(value, partial):
        return each((value.func, value.args, value.keywords))
    own = {}
    if isinstance(value, Method) and not type(value).__module__.startswith("k3prf."):
        own = {
            n: v.__code__
            for n, v in vars(type(value)).items()
            if isinstance(v, FunctionType)
        }
    name = getattr(value, "__name__", type(value).__qualname__)
    return (
        name,
        each(own),
        each({} if isinstance(value, type) else getattr(value, "__dict__", {})),
    )


class Checkpoint:
    """One file for each origin, and one that says what they were made from."""

    def __init__(
        self, folder: str | PathLike[str], plan: Plan, values: Array, dates: pd.Index
    ) -> None:
        self._folder = Path(folder).expanduser()
        parts = {
            "data": (values, dates.astype(str), list(map(str, plan.names))),
            "settings": (plan.design, plan.min_train, __version__),
            "methods": plan.methods,
        }
        keys = {
            k: hashlib.sha256(repr(_describe(v)).encode()).hexdigest()
            for k, v in parts.items()
        }
        if self._folder.is_file():
            raise NotADirectoryError(f"{folder} is a file. Give a folder as checkpoint.")
        self._folder.mkdir(parents=True, exist_ok=True)
        path = self._folder / "backtest.k3prf"
        if not path.exists() and not any(self._folder.glob("origin-*.k3prf")):
            archive.write(path, keys)
        saved = archive.read(path)[0] if path.exists() else {}
        if other := [name for name in keys if saved.get(name) != keys[name]]:
            raise ValueError(
                f"{folder} holds a backtest with other {' and '.join(other)}. Repeat that "
                "call to resume it, or give an empty folder as checkpoint."
            )

    def _path(self, origin: int) -> Path:
        return self._folder / f"origin-{origin}.k3prf"

    def finished(self, origins: Iterable[int]) -> dict[int, Outcome]:
        """Return the outcomes that were kept; a damaged one is made again."""
        done = {}
        for origin in origins:
            with suppress(FileNotFoundError, ValueError):
                done[origin] = Outcome(**archive.read(self._path(origin))[0])
        return done

    def keep(self, origin: int, outcome: Outcome) -> None:
        archive.write(self._path(origin), asdict(outcome))
