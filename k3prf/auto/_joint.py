"""Joint paths: the held-out errors that share an origin move together.

Each step's errors are ranked, and the ranks are read through that step's quantiles. So
the margins stay those of the single steps.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from k3prf._core.distribution import Skewed
from k3prf._runtime.types import Array, Rows

_EVEN_DRAWS = 4000
_FEWEST_ORIGINS = 10


def ranks_by_origin(steps: Sequence[Skewed], origins: Sequence[Rows]) -> Rows:
    """Return ``(origins, steps)``, for the origins at which every step has an error."""
    common = reduce(np.intersect1d, origins)
    if len(common) < _FEWEST_ORIGINS:
        raise ValueError(
            f"Only {len(common)} past origins have an outcome at each of the {len(steps)} "
            "steps, too few to join the steps into paths. Use fewer steps, or more data."
        )
    errors = [
        step.errors[0, own.searchsorted(common)]
        for step, own in zip(steps, origins, strict=True)
    ]
    return np.argsort(errors, axis=1, kind="stable").argsort(axis=1).T


def _paths(steps: Sequence[Skewed], levels: Array) -> Array:
    by_step = [step.quantiles(levels[:, k]) for k, step in enumerate(steps)]
    return np.column_stack(by_step)


def random_paths(
    steps: Sequence[Skewed], ranks: Rows, reps: int, rng: np.random.Generator
) -> Array:
    """Return ``(reps, steps)``."""
    origins = rng.integers(len(ranks), size=reps)
    # Rank k of n stands for the levels from k / n to (k + 1) / n.
    within = rng.uniform(1e-9, 1 - 1e-9, (reps, 1))
    return _paths(steps, (ranks[origins] + within) / len(ranks))


def even_paths(steps: Sequence[Skewed], ranks: Rows) -> Array:
    """Return paths that need no chance: each origin's, at evenly spaced levels."""
    copies = -(-_EVEN_DRAWS // len(ranks))
    within = (np.arange(copies)[:, None, None] + 0.5) / copies
    levels = (ranks + within) / len(ranks)
    return _paths(steps, levels.reshape(-1, len(steps)))
