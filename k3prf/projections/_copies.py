"""Predictors that are the shock or the target, perhaps in another form."""

import numpy as np
import pandas as pd

from k3prf._runtime.types import Array, Mask

_SUSPECT = 0.9  # a correlation that is worth a closer look
_SAME = 0.999  # a correlation of ranks
_SAME_IF_NAMED = 0.95  # a name alone proves nothing, since the predictor may be lagged


def _changes(series: Array) -> Array:
    return np.diff(series, prepend=np.nan)


def _logs(series: Array) -> Array:
    return np.log(np.where(series > 0, series, np.nan))


def _correlations(x: Array, y: Array) -> Array:
    """Correlate each of ``(series, dates)`` with `y`, on the dates that both have."""
    both = ~np.isnan(x + y)
    count = both.sum(axis=1, keepdims=True).clip(1)
    a, b = (np.where(both, v, 0) for v in (x, y))
    a, b = (both * (v - v.sum(axis=1, keepdims=True) / count) for v in (a, b))
    sizes = np.sqrt(np.vecdot(a, a) * np.vecdot(b, b))
    # A few dates can agree by chance.
    return np.where(count[:, 0] > 10, np.vecdot(a, b) / sizes.clip(1e-300), 0)


def _rank_correlation(a: Array, b: Array) -> float:
    both = pd.DataFrame({"a": a, "b": b}).dropna()
    ranks = (both / both.std()).round(9).rank()  # rounding must not break ties
    return float(ranks["a"].corr(ranks["b"]))


def _move_as_one(x: Array, y: Array, enough: Array) -> Mask:
    """Ranks decide, since one month such as April 2020 can make any correlation high."""
    suspects = np.abs(_correlations(x, y)) > _SUSPECT
    for k in np.flatnonzero(suspects):
        suspects[k] = abs(_rank_correlation(x[k], y)) > enough[k]
    return suspects


def copies(x: Array, series: Array, same_name: Mask, timed: bool) -> Mask:
    """Flag those of ``(predictors, rows)`` that give `series` away, alone or with lags."""
    enough = np.where(same_name, _SAME_IF_NAMED, _SAME)
    if not timed:
        return _move_as_one(x, series, enough)
    # Any two trends move as one, so compare changes. Either may have been differenced.
    pairs = []
    for theirs in (_changes(x), _changes(_logs(x))):
        for ours in (_changes(series), _changes(_logs(series))):
            twice = _changes(ours)
            pairs += [(theirs, own) for own in (ours, twice, _changes(twice))]
            pairs.append((_changes(theirs), ours))
    return np.logical_or.reduce([_move_as_one(*pair, enough) for pair in pairs])
