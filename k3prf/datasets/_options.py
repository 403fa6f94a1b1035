"""The reader's options, and how a message advises one of them."""

import shlex
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from k3prf._runtime.wording import either

_FLAG_PREFIX = ContextVar("flag_prefix", default="--")
# Values that have a flag of their own.
_SWITCHES = {
    ("dayfirst", True): "dayfirst",
    ("dayfirst", False): "monthfirst",
    ("date_column", False): "no-dates",
}


class Options(NamedTuple):
    """The options of `read_panel`."""

    date_column: str | bool | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    header: int | None = None
    exclude: Iterable[str] = ()
    gap_codes: Iterable[float | str] | None = None
    table: int | None = None
    frequency: str | None = None
    zero_codes: Iterable[str] = ()


@contextmanager
def flags_starting(prefix: str) -> Iterator[None]:
    """Advise the flags of a command's second file, such as --target-sheet."""
    token = _FLAG_PREFIX.set(prefix)
    try:
        yield
    finally:
        _FLAG_PREFIX.reset(token)


def advice(option: str, value: Any) -> str:
    """Return an option with its value, as the user would have to type them."""
    return either(f"{option}={value!r}", _as_flag(option, value))


def choices(option: str, values: Iterable[Any]) -> str:
    return " or ".join(advice(option, value) for value in values)


def _as_flag(option: str, value: Any) -> str:
    prefix = _FLAG_PREFIX.get()
    if isinstance(value, bool):
        return prefix + _SWITCHES[option, value]
    flag = prefix + option.replace("_", "-")
    values = value if isinstance(value, list) else [value]
    words = [_quoted(str(item)) for item in values]
    if len(words) == 1 and words[0].startswith("-"):
        return f"{flag}={words[0]}"  # or else the value would pass for a flag
    return " ".join([flag, *words])


def _quoted(word: str) -> str:
    # A bare point or comma would pass for the sentence's own.
    if word.endswith((".", ",")) and shlex.quote(word) == word:
        return f"'{word}'"
    return shlex.quote(word)
