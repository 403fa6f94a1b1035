"""Slopes of median errors on log scales, and the verdicts that they support."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from k3prf._runtime.types import Array, Mask

_DRAWS = 2000


def common_size(t: Any, m: Any) -> Any:
    """Return 1 / √(1/T + 1/M), which is within √2 of δ.

    The theorems bound an error by 1 / δ. That says nothing of its slope on δ where T and M
    move apart: the larger of the two still matters.
    """
    return 1 / np.sqrt(1 / t + 1 / m)


def binding(t: Any, m: Any) -> Any:
    """Name the smaller size, which decides δ."""
    return np.select([t < m, m < t], ["T", "M"], "both")


def with_the_other_largest(t: Any, m: Any, grows: str) -> Mask:
    """Flag the sizes along which only one of T and M `grows`."""
    other = np.asarray(m if grows == "T" else t)
    return np.asarray(other == other.max(initial=0))


class _Estimate(NamedTuple):
    """A slope, and its 95% interval."""

    value: float
    lower: float
    upper: float


class Curves:
    """Log median errors by size. Draw 0 is the study's, and the others resample it."""

    def __init__(self, errors: pd.DataFrame, names: list[str], seed: int) -> None:
        groups = errors.dropna().groupby(["T", "M", "delta"])
        rng = np.random.default_rng(seed)
        medians = []
        for _, group in groups:
            values = group[names].to_numpy()
            n = len(values)
            picked = np.vstack([np.arange(n), rng.integers(n, size=(_DRAWS, n))])
            medians.append(np.median(values[picked], axis=1))
        self._names = names
        self._t, self._m, self._deltas = np.reshape(list(groups.groups), (-1, 3)).T
        self._log_sizes = np.log(common_size(self._t, self._m))
        self._logs = np.log(np.clip(medians, 1e-300, None))  # (sizes, draws, names)
        self._resampled = groups.size().min() > 1

    def _with_interval(self, draws: Array) -> Array:
        """Return the estimate and its 95% interval: ``(names, 3)``."""
        ends = np.quantile(draws[1:], [0.025, 0.975], axis=0)
        if not self._resampled:  # one replication says nothing of the spread
            ends[:] = np.nan
        return np.vstack([draws[0], ends]).T

    def _slopes(self, which: Mask, across: Array) -> pd.DataFrame:
        table = pd.DataFrame(np.nan, self._names, ["slope", "lower", "upper"])
        if len(set(across[which])) > 1:
            # OLS in every draw: Σ c log(error) / Σ c², where c is the axis less its mean.
            centred = across[which] - across[which].mean()
            slopes = np.tensordot(centred / (centred @ centred), self._logs[which], 1)
            table[:] = self._with_interval(slopes)
        return table

    def overall(self) -> pd.DataFrame:
        """Return the slopes on `common_size`, or NaN if δ does not vary."""
        varies = np.full(len(self._deltas), len(set(self._deltas)) > 1)
        return self._slopes(varies, self._log_sizes)

    def partial(self) -> pd.DataFrame:
        """Return the slopes on √T at the largest M, and on √M at the largest T."""
        tables = {
            grows: self._slopes(
                with_the_other_largest(self._t, self._m, grows), np.log(size) / 2
            )
            for grows, size in {"T": self._t, "M": self._m}.items()
        }
        rows = pd.MultiIndex.from_product(
            [self._names, list(tables)], names=["error", "size"]
        )
        return pd.concat(tables).swaplevel().reindex(rows)

    @property
    def both_grow(self) -> bool:
        """Whether δ rises with both sizes, without which no theorem can be judged."""
        return all(len(set(sizes)) > 1 for sizes in (self._t, self._m, self._deltas))

    def _local_slopes(self) -> Array:
        """Return the slopes between neighbouring δ: ``(steps, draws, names)``."""
        deltas = np.unique(self._deltas)
        logs = np.array([self._logs[self._deltas == d].mean(axis=0) for d in deltas])
        logs = logs.reshape(len(deltas), _DRAWS + 1, len(self._names))
        across = [self._log_sizes[self._deltas == d].mean() for d in deltas]
        return np.diff(logs, axis=0) / np.diff(across)[:, None, None]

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
