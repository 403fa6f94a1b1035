"""Exponential averages, and straight lines across gaps."""

from functools import cache

import numpy as np

from k3prf._runtime.types import Array

_BLOCK = 32  # rows at a time: one product is far faster than a loop over them


@cache
def _block_weights(span: float) -> tuple[Array, Array]:
    """Unroll a block: m_t = (1 − a)^(t+1) m_{−1} + Σ_{s ≤ t} a (1 − a)^(t−s) x_s."""
    share, t = 2 / (span + 1), np.arange(_BLOCK)
    of_the_past = (1 - share) ** (t[:, None] + 1.0)
    of_the_rows = np.tril(share * (1 - share) ** np.abs(t[:, None] - t))
    return of_the_past, of_the_rows


def exponential_average(rows: Array, span: float, start: float = 0) -> Array:
    """Return m_t = (1 − a) m_{t−1} + a x_t down the first axis, with a = 2 / (span + 1)."""
    of_the_past, of_the_rows = _block_weights(span)
    x = rows.reshape(len(rows), -1)
    averages = np.empty(x.shape)
    last: float | Array = start
    for first in range(0, len(x), _BLOCK):
        block = x[first : first + _BLOCK]
        n = len(block)
        averages[first : first + n] = of_the_rows[:n, :n] @ block + of_the_past[:n] * last
        last = averages[first + n - 1]
    return averages.reshape(rows.shape)


def interpolated(series: Array) -> Array:
    """Fill gaps by straight lines, and both ends by the nearest value."""
    known = np.flatnonzero(~np.isnan(series[0]))
    if len(known) == series.shape[1]:
        return series
    dates = np.arange(series.shape[1])
    return np.array([np.interp(dates, known, values[known]) for values in series])
