"""Slopes of median errors on log scales, and the verdicts that they support."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from k3prf._runtime.types import Array

_DRAWS = 2000


class _Estimate(NamedTuple):
    """A slope, and its 95% interval."""

    value: float
    lower: float
    upper: float


class Curves:
    """Log median errors against log δ: draw 0 is the study's, and the rest resample it."""

    def __init__(self, errors: pd.DataFrame, names: list[str], seed: int) -> None:
        groups = errors.dropna().groupby(["T", "M", "delta"])
        rng = np.random.default_rng(seed)
        medians = []
        for _, group in groups:
            values = group[names].to_numpy()
            n = len(values)
            resampled = [values[rng.integers(n, size=n)] for _ in range(_DRAWS)]
            medians.append(np.median([values, *resampled], axis=1))
        self._names = names
        self._deltas = np.array([delta for (_, _, delta), _ in groups])
        self._logs = np.log(np.clip(medians, 1e-300, None))  # (sizes, draws, names)
        self._resampled = groups.size().min() > 1

    def _with_interval(self, draws: Array) -> Array:
        """Return the estimate and its 95% interval: ``(names, 3)``."""
        ends = np.quantile(draws[1:], [0.025, 0.975], axis=0)
        if not self._resampled:  # one replication says nothing of the spread
            ends[:] = np.nan
        return np.vstack([draws[0], ends]).T

    def overall(self) -> pd.DataFrame:
        table = pd.DataFrame(np.nan, self._names, ["slope", "lower", "upper"])
        if len(set(self._deltas)) > 1:
            # OLS in every draw: Σ c log(error) / Σ c², where c is log δ less its mean.
            centred = np.log(self._deltas) - np.log(self._deltas).mean()
            slopes = np.tensordot(centred / (centred @ centred), self._logs, 1)
            table[:] = self._with_interval(slopes)
        return table

    def _local_slopes(self) -> Array:
        """Return the slopes between neighbouring δ: ``(steps, draws, names)``."""
        deltas = np.unique(self._deltas)
        logs = np.array([self._logs[self._deltas == d].mean(axis=0) for d in deltas])
        logs = logs.reshape(len(deltas), _DRAWS + 1, len(self._names))
        return np.diff(logs, axis=0) / np.diff(np.log(deltas))[:, None, None]

    def local(self) -> pd.DataFrame:
        upper = pd.Index(np.unique(self._deltas)[1:], name="delta")
        return pd.DataFrame(self._local_slopes()[:, 0], upper, self._names)

    def verdicts(self, breaks: list[str] | None) -> list[str]:
        local = self._local_slopes()
        overall = map(_Estimate._make, self.overall().to_numpy())
        last = map(_Estimate._make, self._with_interval(local[-1]))
        bend = map(_Estimate._make, self._with_interval(local[-1] - local[0]))
        return [_verdict(*row, breaks) for row in zip(overall, last, bend, strict=True)]


def _verdict(
    overall: _Estimate, last: _Estimate, bend: _Estimate, breaks: list[str] | None
) -> str:
    """Judge a slope, the last local one, and that less the first. Theory says −1.

    `breaks` lists the assumptions that the process breaks, or is None if it does not say.
    """
    flattens = bend.lower > 0
    steepens = bend.upper < 0
    slow_overall = overall.lower > -0.8
    slow_at_the_end = last.lower > -0.6 and (flattens or breaks)
    if slow_overall or slow_at_the_end:
        nearly_flat = last.value > -0.3
        meets_assumptions = breaks == []
        if steepens and not breaks:
            return "not there yet"
        if meets_assumptions and not (flattens and nearly_flat):
            return "not there yet"
        if nearly_flat or flattens:
            return "fails: the error levels off"
        return "fails: too slow"
    if breaks and overall.upper < 0:
        return "falls so far; see the note"
    if not breaks and overall.value <= -0.8 and overall.upper < -0.5:
        return "holds"
    return "inconclusive: raise reps"
