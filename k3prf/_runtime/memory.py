"""Refusing what cannot fit in memory, before any of it is allocated."""

import os
from collections.abc import Iterator
from pathlib import Path

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_SETTING = "K3PRF_MEMORY_GB"


def limit() -> float:
    """Return the most bytes that one request may take."""
    if setting := os.environ.get(_SETTING):
        try:
            return float(setting) * 1e9
        except ValueError:
            raise ValueError(
                f"{_SETTING} must be a number of gigabytes; got {setting!r}."
            ) from None
    import psutil  # slow to import, and seldom needed

    return float(min([psutil.virtual_memory().total, *_group_limits()]))


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def _group_limits() -> Iterator[int]:
    """Yield the limits of this process's control group, and of those around it."""
    lines = [line.split(":", 2) for line in _read(_MEMBERSHIP).splitlines()]
    own = {kind: line[2] for line in lines for kind in line[1].split(",")}
    # Version 2 has no name for its controllers.
    for kind, file in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        group = Path(own.get(kind, "").lstrip("/"))
        for folder in (group, *group.parents):
            if (text := _read(_GROUPS / kind / folder / file)).isdigit():
                yield int(text)


def require_memory(numbers: float, what: str, advice: str) -> None:
    """Refuse a request that holds more floats at once than fit."""
    needed = 8 * numbers
    # Small requests are the common case, and need no look at the machine.
    if (needed > 1e8 or _SETTING in os.environ) and needed > (most := limit()):
        raise MemoryError(
            f"{what} needs about {needed / 1e9:,.3g} GB of memory, and the limit is "
            f"{most / 1e9:.3g} GB. {advice} {_SETTING} changes the limit."
        )
