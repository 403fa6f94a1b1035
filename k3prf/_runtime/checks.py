"""Checks of scalar arguments, and the wording of their errors."""

import importlib
import inspect
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from numbers import Integral, Real
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any, TypeVar, cast

import numpy as np

_PACKAGE = str(Path(__file__).parents[1])
_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_HEARD: ContextVar[tuple[list[str], ...]] = ContextVar("heard", default=())
Method = TypeVar("Method", bound=Callable[..., Any])


def whole_number(value: Any, name: str, minimum: int = 0) -> int:
    """Return `value` as an int, or say why it is not one."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < minimum:
        raise ValueError(
            f"{name} must be a whole number of at least {minimum}; got {value!r}."
        )
    return int(value)


def optional_count(value: Any, name: str, minimum: int) -> None:
    """Check a whole number that may be left out."""
    if value is not None:
        whole_number(value, name, minimum)


def between(value: Any, name: str, low: float, high: float) -> float:
    """Return `value` as a float strictly between two bounds."""
    if not isinstance(value, Real) or not low < float(value) < high:
        raise ValueError(
            f"{name} must be a number above {low:g} and below {high:g}; got {value!r}."
        )
    return float(value)


def true_or_false(value: Any, name: str) -> bool:
    """Return `value` as a bool; text such as "False" would pass for true."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def one_of(value: Any, name: str, options: Collection[Any]) -> Any:
    """Return `value` if it is among the named options."""
    if not (value is None or isinstance(value, str)) or value not in options:
        choices = ", ".join(map(repr, options))
        raise ValueError(f"{name} must be one of {choices}; got {value!r}.")
    return value


def listing(items: Iterable[Any], most: int = 5) -> str:
    """Name the first few items and count the rest."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keep the package's warnings in a list, for a caller that sums them up."""
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)


@contextmanager
def heard_warnings() -> Iterator[list[str]]:
    """Keep the package's warnings in a list, and let them go on to the user too."""
    messages: list[str] = []
    token = _HEARD.set((*_HEARD.get(), messages))
    try:
        yield messages
    finally:
        _HEARD.reset(token)


def remembering_warnings(method: Method) -> Method:
    """Note a method's warnings on what it returns, or else on its object, for a report."""

    @wraps(method)
    def wrapped(self: Any, *args: Any, **kwargs: Any) -> Any:
        with heard_warnings() as messages:
            made = method(self, *args, **kwargs)
        if messages:
            owner = self if made is None else made
            vars(owner)["_warnings"] = (*warnings_of(owner), *messages)
        return made

    return cast(Method, wrapped)


def warnings_of(owner: object) -> tuple[str, ...]:
    """Return what `remembering_warnings` noted on an object."""
    return tuple(vars(owner).get("_warnings", ()))


def warn(message: str) -> None:
    """Warn at the first line outside this package."""
    for heard in _HEARD.get():
        heard.append(message)
    if (messages := _COLLECTED.get()) is not None:
        messages.append(message)
        return
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def namespace(eval_env: int | Mapping[str, Any]) -> Mapping[str, Any]:
    """Return a mapping, or the variables that many frames above our caller's caller."""
    if isinstance(eval_env, Mapping):
        return eval_env
    frame = sys._getframe(whole_number(eval_env, "eval_env") + 2)  # noqa: SLF001
    return {**frame.f_globals, **frame.f_locals}


def optional(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which is not installed. In the "
            f'k3prf folder, run: pip install ".[{extra}]"'
        ) from error
