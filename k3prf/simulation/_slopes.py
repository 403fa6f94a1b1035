"""Slopes of median errors on log scales, and the verdicts that they support."""

import numpy as np
import pandas as pd

from k3prf._runtime.types import Array

_DRAWS = 2000


class Curves:
    """Log median errors against log δ: draw 0 is the study's, and the rest resample it."""

    def __init__(self, errors: pd.DataFrame, names: list[str], seed: int) -> None:
        groups = errors.dropna().groupby(["T", "M", "delta"])
        rng, medians = np.random.default_rng(seed), []
        for _, group in groups:
            values, n = group[names].to_numpy(), len(group)
            draws = [values, *(values[rng.integers(n, size=n)] for _ in range(_DRAWS))]
            medians.append(np.median(draws, axis=1))
        self._names, self._deltas = names, np.array([key[2] for key, _ in groups])
        self._logs = np.log(np.clip(medians, 1e-300, None))  # (sizes, draws, names)
        self._resampled = groups.size().min() > 1

    def _with_interval(self, draws: Array) -> Array:
        """Return the estimate and its 95% interval: ``(names, 3)``."""
        ends = np.quantile(draws[1:], [0.025, 0.975], axis=0)
        return np.vstack([draws[0], ends if self._resampled else ends * np.nan]).T

    def overall(self) -> pd.DataFrame:
        table = pd.DataFrame(np.nan, self._names, ["slope", "lower", "upper"])
        if len(set(self._deltas)) > 1:
            centred = np.log(self._deltas) - np.log(self._deltas).mean()
            slopes = np.tensordot(centred / (centred @ centred), self._logs, 1)
            table[:] = self._with_interval(slopes)
        return table

    def _steps(self) -> Array:
        deltas = np.unique(self._deltas)
        logs = np.array([self._logs[self._deltas == d].mean(axis=0) for d in deltas])
        logs = logs.reshape(len(deltas), _DRAWS + 1, len(self._names))
        return np.diff(logs, axis=0) / np.diff(np.log(deltas))[:, None, None]

    def local(self) -> pd.DataFrame:
        upper = pd.Index(np.unique(self._deltas)[1:], name="delta")
        return pd.DataFrame(self._steps()[:, 0], upper, self._names)

    def verdicts(self, breaks: list[str] | None) -> list[str]:
        steps = self._steps()
        last, bend = map(self._with_interval, (steps[-1], steps[-1] - steps[0]))
        rows = zip(self.overall().to_numpy(), last, bend, strict=True)
        return [_verdict(*row, breaks) for row in rows]


def _verdict(overall: Array, last: Array, bend: Array, breaks: list[str] | None) -> str:
    """Judge a slope, the last local one, and that less the first; each has an interval."""
    slope, lower, upper = overall
    flattens, steepens = bend[1] > 0, bend[2] < 0
    if lower > -0.8 or (last[1] > -0.6 and (flattens or breaks)):
        level = last[0] > -0.3 or flattens
        sound = breaks == [] and not (flattens and last[0] > -0.3)
        if not breaks and (steepens or sound):
            return "not there yet"
        return "fails: the error levels off" if level else "fails: too slow"
    if breaks:
        return "falls so far; see the note" if upper < 0 else "inconclusive: raise reps"
    return "holds" if slope <= -0.8 and upper < -0.5 else "inconclusive: raise reps"
