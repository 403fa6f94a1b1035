"""Refusing what cannot fit in memory, before any of it is allocated."""

import os
from pathlib import Path

_CONTAINER_LIMITS = (
    "/sys/fs/cgroup/memory.max",
    "/sys/fs/cgroup/memory/memory.limit_in_bytes",
)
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

    limits = [psutil.virtual_memory().total]
    for path in map(Path, _CONTAINER_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return float(min(limits))


def require_memory(numbers: float, what: str, advice: str) -> None:
    """Refuse a request that holds more floats at once than fit."""
    needed = 8 * numbers
    # Small requests are the common case, and need no look at the machine.
    if (needed > 1e8 or _SETTING in os.environ) and needed > (most := limit()):
        raise MemoryError(
            f"{what} needs about {needed / 1e9:,.3g} GB of memory, and the limit is "
            f"{most / 1e9:.3g} GB. {advice} {_SETTING} changes the limit."
        )
