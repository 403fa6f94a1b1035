"""Digests of a method's settings and code, which are the same in every process.

They say only where to look harder: a checkpoint trusts no method without running it.
"""

import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from functools import cache
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from k3prf._version import __version__

Parts: TypeAlias = Iterator[tuple[str, Any]]  # what an object is made of, by name

_DEPTH = 20
_ATOMS = (str, bytes, int, float, complex, np.generic, range, pd.Period, type(None))
_TABLES = (np.ndarray, pd.Index, pd.Series, pd.DataFrame)
_CONTAINERS = (list, tuple, set, frozenset, Mapping)


def digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()


def table_digest(table: Any) -> str:
    frame = pd.DataFrame(np.ravel(table) if isinstance(table, np.ndarray) else table)
    try:
        rows = pd.util.hash_pandas_object(frame)
    except TypeError:  # of cells such as lists
        rows = pd.util.hash_pandas_object(frame.astype(str))
    return digest((np.shape(table), list(frame.columns), rows.to_numpy().tobytes()))


@cache
def _is_a_library(module_name: str | None) -> bool:
    """Whether a module is ours or installed, so that its name says enough."""
    module = sys.modules.get(module_name or "")
    if module is None or module.__name__ == "__main__":
        return False
    if module.__name__.partition(".")[0] == "k3prf":
        return True
    try:
        file = inspect.getfile(module)
    except TypeError:  # it is built in
        return True
    return "site-packages" in file or file.startswith(sysconfig.get_path("stdlib"))


def _names_used(code: CodeType) -> set[str]:
    inner = [_names_used(c) for c in code.co_consts if isinstance(c, CodeType)]
    return set(code.co_names).union(*inner)


def _function_parts(function: FunctionType) -> Parts:
    code = function.__code__
    yield "code", code
    yield "defaults", (function.__defaults__, function.__kwdefaults__)
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            yield name, cell.cell_contents
        except ValueError:  # it has no value yet
            continue
    for name in sorted(_names_used(code) & function.__globals__.keys()):
        yield name, function.__globals__[name]


def _class_parts(kind: type) -> Parts:
    for k, base in enumerate(kind.__bases__):
        yield f"base {k}", base
    for name, member in kind.__dict__.items():
        if isinstance(member, staticmethod | classmethod):
            yield name, member.__func__
        elif isinstance(member, property):
            yield name, member.fget
        elif isinstance(member, FunctionType) or not name.startswith(("__", "_abc")):
            yield name, member


def _object_parts(value: Any) -> Parts:
    """Yield what pickle would take an object apart into, slots included."""
    yield "class", type(value)
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:
        return
    if isinstance(reduced, str):
        yield "name", reduced
        return
    yield "arguments", reduced[1]
    state = reduced[2] if len(reduced) > 2 else None
    for k, part in enumerate(state if isinstance(state, tuple) else [state]):
        if isinstance(part, dict):
            yield from ((str(name), item) for name, item in part.items())
        else:
            yield f"state {k}", part


def _parts(value: Any) -> Parts:
    if isinstance(value, CodeType):
        return iter([("code", (value.co_code, value.co_names, value.co_consts))])
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if isinstance(value, type):
        return _class_parts(value)
    return _object_parts(value)


class _Walk:
    """A visit to all that can be reached from a method, each object once."""

    def __init__(self) -> None:
        self._seen: dict[int, Any] = {}  # it holds the objects, so that no id is reused

    def leaves(self, value: Any, path: str, depth: int) -> Iterator[tuple[str, str]]:
        """Yield a digest for each value; a container counts as one."""
        if isinstance(value, _ATOMS):
            yield path, digest(value)
        elif isinstance(value, _TABLES):
            yield path, table_digest(value)
        elif isinstance(value, ModuleType):
            yield path, value.__name__
        elif isinstance(value, type | FunctionType) and _is_a_library(value.__module__):
            yield path, value.__qualname__
        elif depth > _DEPTH:
            return
        elif isinstance(value, _CONTAINERS):
            yield path, self._of_container(value, depth)
        elif id(value) not in self._seen:
            self._seen[id(value)] = value
            for name, part in _parts(value):
                yield from self.leaves(part, f"{path}/{name}", depth + 1)

    def _of_container(self, container: Any, depth: int) -> str:
        items = container.items() if isinstance(container, Mapping) else container
        digests = [digest(list(self.leaves(item, "", depth + 1))) for item in items]
        unordered = isinstance(container, set | frozenset)
        return digest(sorted(digests) if unordered else digests)


def fingerprint(method: object) -> dict[str, str]:
    """Return a digest for each setting of a method, by the path that leads to it."""
    return dict(_Walk().leaves(method, "", 0)) | {"version": __version__}
