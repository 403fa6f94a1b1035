"""Advice in the words of the interface in use: Python, or the command line."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_COMMAND_LINE = ContextVar("command_line", default=False)


@contextmanager
def on_the_command_line(active: bool = True) -> Iterator[None]:
    token = _COMMAND_LINE.set(active)
    try:
        yield
    finally:
        _COMMAND_LINE.reset(token)


def is_command_line() -> bool:
    return _COMMAND_LINE.get()


def either(python: str, command_line: str) -> str:
    """Return a part of a message as the user would have to type it."""
    return command_line if is_command_line() else python


def option(name: str, value: str) -> str:
    """Return ``name="value"``, or ``--name value``."""
    return either(f'{name}="{value}"', f"--{name.replace('_', '-')} {value}")
