"""Scores of quantiles. They use common levels, as all scores use common dates."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from k3prf._runtime.checks import between, listing
from k3prf._runtime.types import Array
from k3prf.evaluation._losses import mean_over_dates, on_common_dates
from k3prf.evaluation._record import Record

_SAME_LEVEL = 1e-7  # 1 − 0.9 is the level 0.1, and so is 0.1 in single precision


def matching_level(level: float, known: Iterable[float]) -> float:
    """Return the known level that `level` equals up to rounding, or else `level`."""
    nearest = min(known, key=lambda other: abs(other - level), default=level)
    return nearest if abs(nearest - level) <= _SAME_LEVEL else level


def quantile_methods(record: Record, required: Sequence[str] = ()) -> list[str]:
    """Return the methods that have quantiles. Some must, and so must the `required`."""
    having = list(record.levels_by_method)
    if not having:
        raise ValueError(
            "This backtest has no quantiles. Run it with quantiles=[0.05, 0.5, 0.95], "
            'and methods that have them, such as "auto" and "ar".'
        )
    for name in required:
        if name not in having:
            raise ValueError(
                f"The backtest has no quantiles of {name!r}. Choose a method among "
                f"{listing(having, 12)}, or add quantiles with `with_forecasts`."
            )
    return having


def common_levels(record: Record, methods: Iterable[str] | None = None) -> list[float]:
    """Return the levels that all the methods have; by default all with quantiles."""
    own_levels = record.levels_by_method
    names = own_levels if methods is None else methods
    sets = [set(own_levels[name]) for name in names]
    return sorted(set.intersection(*sets)) if sets else []


def _who_has_what(record: Record, methods: Iterable[str]) -> str:
    own_levels = record.levels_by_method
    return "; ".join(f"{name} has {listing(own_levels[name], 12)}" for name in methods)


def pinball(errors: Array, level: float) -> Array:
    """Return ρ(u) = u (τ − 1{u < 0}) at the level τ, for u = outcome − quantile."""
    return errors * (level - (errors < 0))


def hit(errors: Array, level: float) -> Array:
    """Return 1 where the outcome is at or below the quantile, and 0 where it is above."""
    return np.where(np.isnan(errors), np.nan, errors <= 0)


def pinball_losses(record: Record, methods: list[str]) -> Array:
    """Return each date's mean loss over the common levels, shaped like `forecasts`."""
    levels = common_levels(record, methods)
    if not levels:
        raise ValueError(
            f"The methods share no level of quantiles: {_who_has_what(record, methods)}. "
            "Use `pinball(by_level=True)`, or run the backtest with the outside levels."
        )
    losses = [pinball(record.quantile_errors(methods, level), level) for level in levels]
    return on_common_dates(np.mean(losses, axis=0))


def means_by_level(record: Record, score: Callable[[Array, float], Array]) -> Array:
    """Average a score over dates, which leaves ``(methods, levels, targets, horizons)``."""
    methods = quantile_methods(record)
    means = []
    for level in record.design.levels:
        scores = score(record.quantile_errors(methods, level), level)
        means.append(mean_over_dates(on_common_dates(scores)))
    return np.stack(means, axis=1)


def _known_level(record: Record, level: float, name: str) -> float:
    known = record.design.levels
    found = matching_level(between(level, name, 0, 1), known)
    if found not in known:
        raise ValueError(f"Choose a level among {listing(known, 12)}; got {level!r}.")
    return found


def interval(
    record: Record, lower: float | None, upper: float | None
) -> tuple[float, float]:
    """Return the levels at an interval's ends; by default the outermost common ones."""
    methods = quantile_methods(record)
    common = common_levels(record)
    if (lower is None or upper is None) and len(common) < 2:
        raise ValueError(
            "Coverage needs two levels of quantiles, but the methods share fewer: "
            f"{_who_has_what(record, methods)}. Name two levels that a method has, or "
            "use `hit_rates`."
        )
    lower = common[0] if lower is None else _known_level(record, lower, "lower")
    upper = common[-1] if upper is None else _known_level(record, upper, "upper")
    if lower >= upper:
        raise ValueError("Coverage needs two levels of quantiles, the lower one first.")
    return lower, upper


def coverage(record: Record, lower: float, upper: float) -> tuple[Array, list[str]]:
    """Return the shares of outcomes between two levels, and the methods that have both."""
    own_levels = record.levels_by_method
    methods = [name for name in own_levels if {lower, upper} <= set(own_levels[name])]
    if not methods:
        raise ValueError(
            f"No method has both {lower} and {upper}: {_who_has_what(record, own_levels)}. "
            "Name two levels that a method has."
        )
    over_lower = record.quantile_errors(methods, lower)
    over_upper = record.quantile_errors(methods, upper)
    inside = (over_lower >= 0) & (over_upper <= 0)
    unknown = np.isnan(over_lower) | np.isnan(over_upper)
    scores = on_common_dates(np.where(unknown, np.nan, inside))
    return mean_over_dates(scores), methods
