"""A progress bar for work that lasts, if a person is looking: never in a log."""

import sys
import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
_DELAY = 0.5  # seconds
_QUIET = ContextVar("quiet", default=False)


@contextmanager
def quietly() -> Iterator[None]:
    """Show no bar inside, since the caller has one."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def _watched() -> bool:
    notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return not _QUIET.get() and (notebook or getattr(sys.stderr, "isatty", bool)())


def with_progress(items: Iterable[T], unit: str, total: int | None = None) -> Iterator[T]:
    """Yield the items. Quick loops never pay for a bar."""
    total = len(items) if isinstance(items, Sized) else total
    start, rest = time.monotonic(), iter(items)
    for done, item in enumerate(rest, 1):
        yield item
        if time.monotonic() - start > _DELAY and done != total and _watched():
            from tqdm import tqdm  # slow to import

            yield from tqdm(rest, total=total, initial=done, unit=unit, leave=False)
            return
