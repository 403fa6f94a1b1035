"""What a forecasting method is given, and what it must return."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from k3prf._core.auto import Views
from k3prf._core.gram import Gram
from k3prf._core.memory import Memory
from k3prf._core.pairs import Pairs, lagged, make_pairs
from k3prf._core.scaling import Scaler
from k3prf._runtime.types import Array, Mask, Rows, read_only
from k3prf.kernels import Custom, Kernel

T = TypeVar("T")


class Window:
    """The predictors at one origin, and all work that depends on them alone.

    Only the first `known` rows are learnt from; any others are just to be forecast.
    """

    def __init__(
        self,
        values: Array,
        known: int,
        missing: str,
        named: dict[Hashable, Array],
        dates: pd.Index | None = None,
        names: list[Hashable] | None = None,
    ) -> None:
        self._values, self._known, self._missing = values, known, missing
        self.named = named  # the series that can be proxies or controls
        self.dates = pd.RangeIndex(known) if dates is None else dates
        self._names = names or [f"x{k + 1}" for k in range(values.shape[1])]
        self._cache: dict[Hashable, Any] = {}
        self.x, self.usable = self._scaled(True)

    def shared(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def _scaled(self, standardize: bool) -> tuple[Array, Mask]:
        scaler = Scaler.learn(self._values[: self._known], self._missing, standardize)
        self._keep = scaler.keep
        return scaler.apply(scaler.select(self._values))

    @property
    def columns(self) -> list[Hashable]:
        return [self._names[k] for k in np.flatnonzero(self._keep)]

    def memory(self) -> Views:
        """Return the features that `AutoK3PRF` makes of the predictors."""

        def build() -> Views:
            raw, usable = self._values[:, self._keep], self.usable[: self._known]
            return Views.learn(
                Memory.learn(raw[: self._known], usable).features(raw), usable
            )

        return self.shared("memory", build)

    def known(self, x: Array) -> Array:
        """Return the rows of `x` that may be learnt from."""
        return x[: self._known][self.usable[: self._known]]

    def gram(self, kernel: Kernel, standardize: bool = True) -> Gram:
        def build() -> Gram:
            x = self.x if standardize else self._scaled(False)[0]
            return Gram(x, kernel.candidates(self.known(x)), reused=True)

        # A user's function need not be hashable.
        key = id(kernel.function) if isinstance(kernel, Custom) else kernel
        return self.shared(("gram", key, standardize), build)


@dataclass(frozen=True, eq=False)
class Problem:
    """What a `Task` is made of, as the built-in methods see it."""

    horizon: int
    window: Window
    series: Array  # (targets, dates), ending with the last target that may be used
    new: Rows  # training rows lie before the first of these
    aggregate: str | None = None
    names: Sequence[Hashable] = ("y",)  # of the targets

    def columns(self, names: Sequence[Hashable] | None) -> Array | None:
        return np.array([self.window.named[name] for name in names]) if names else None

    def pairs(
        self, lags: int = 0, proxies: Array | None = None, controls: Array | None = None
    ) -> Pairs:
        usable = self.window.usable[: self.new[0]]
        return make_pairs(
            self.series, usable, self.horizon, lags, self.aggregate, proxies, controls
        )

    @cached_property
    def plain(self) -> Pairs:
        return self.pairs()

    def new_lags(self, lags: int) -> Array:
        values = lagged(self.series, lags, self.new)
        if np.isnan(values).any():
            raise ValueError(f"Some of the target's last {lags} values are missing.")
        return values

    def subset(self, targets: Any) -> Problem:
        names = [self.names[k] for k in np.arange(len(self.series))[targets]]
        return replace(self, series=self.series[targets], names=names)


class Task:
    """One origin and one horizon, for several targets that share their training rows.

    Methods receive tasks and never make them. All arrays are read-only, and predictors
    are filled and standardized within the window.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._window = problem, problem.window

    @property
    def horizon(self) -> int:
        """The number of periods from the predictors to the target."""
        return self._problem.horizon

    @property
    def origin(self) -> Hashable:
        """The date of the last row that is known, which `history` ends at."""
        return self._window.dates[-1]

    @property
    def dates(self) -> pd.Index:
        """The dates of the rows of `x`; their targets are `horizon` periods later."""
        return self._window.dates[self._problem.plain.rows]

    @property
    def columns(self) -> list[Hashable]:
        """The names of the columns of `x`: the panel's, less any that were left out."""
        return self._window.columns

    @property
    def targets(self) -> list[Hashable]:
        """The names of the columns of `y`."""
        return list(self._problem.names)

    @cached_property
    def x(self) -> Array:
        """The training predictors: ``(pairs, predictors)``."""
        return read_only(self._window.x[self._problem.plain.rows])

    @property
    def y(self) -> Array:
        """The training targets, already shifted: ``(pairs, targets)``."""
        return read_only(self._problem.plain.y.T)

    @property
    def x_new(self) -> Array:
        """The rows to forecast from: ``(1, predictors)`` in a backtest."""
        return read_only(self._window.x[self._problem.new])

    @property
    def history(self) -> Array:
        """The targets' own values up to the origin: ``(dates, targets)``."""
        return read_only(self._problem.series[:, : self._problem.new[0] + 1].T)

    def shared(self, key: Hashable, compute: Callable[[Array], T]) -> T:
        """Do work once for all targets and horizons at this origin.

        Parameters
        ----------
        key : hashable
            A name for the work, which includes any settings that it depends on.
        compute : callable
            Takes all rows of predictors that are known at the origin.

        Returns
        -------
        object
            What `compute` returned.
        """
        window = self._window
        return window.shared(("user", key), lambda: compute(window.known(window.x)))


class Method:
    """A forecasting method. To add one, subclass this and write `forecast`.

    Examples
    --------
    >>> from k3prf.evaluation import Method
    >>> class NoChange(Method):
    ...     def forecast(self, task):
    ...         return task.history[-1]
    """

    def forecast(self, task: Task) -> ArrayLike:
        """Forecast each of the task's targets.

        Parameters
        ----------
        task : Task
            The training data, and the rows to forecast from.

        Returns
        -------
        array_like
            ``(rows of task.x_new, targets)``, or ``(targets,)`` for all rows alike.
            An exception or a NaN is recorded as a failure.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forecast(task).")

    def quantiles(self, task: Task, levels: Sequence[float]) -> ArrayLike | None:
        """Give quantiles of each target; a method that has none need not define this.

        Parameters
        ----------
        task : Task
        levels : sequence of float
            Rising probabilities.

        Returns
        -------
        array_like or None
            ``(levels, targets)``.
        """
        return None


class BuiltIn(Method):
    """A method that works on the problem behind a task."""

    def forecast(self, task: Task) -> Array:
        return self._solve(task._problem)  # noqa: SLF001

    def quantiles(self, task: Task, levels: Sequence[float]) -> Array | None:
        return self._quantiles(task._problem, levels)  # noqa: SLF001

    def _solve(self, problem: Problem) -> Array:
        raise NotImplementedError

    def _quantiles(self, problem: Problem, levels: Sequence[float]) -> Array | None:
        return None


def run_method(method: Method, problem: Problem) -> Array:
    """Return a method's forecasts as ``(new rows, targets)``, or raise."""
    shape = (len(problem.new), len(problem.series))
    values = np.asarray(method.forecast(Task(problem)), float)
    if values.shape == shape[:1] and shape[1] == 1:
        values = values[:, None]
    if values.shape not in (shape, shape[1:]):
        raise ValueError(f"The forecast has shape {values.shape}; it must be {shape}.")
    if not np.isfinite(values).all():
        raise ValueError("The forecast is NaN or infinite.")
    return np.broadcast_to(values, shape)


def run_quantiles(method: Method, problem: Problem, levels: Sequence[float]) -> Array:
    """Return a method's quantiles as ``(levels, targets)``, NaN if it has none."""
    shape, found = (
        (len(levels), len(problem.series)),
        method.quantiles(Task(problem), levels),
    )
    if found is None:
        return np.full(shape, np.nan)
    values = np.asarray(found, float)
    if (
        values.shape != shape
        or not np.isfinite(values).all()
        or (np.diff(values, axis=0) < 0).any()
    ):
        raise ValueError(f"The quantiles must be finite, rising, and of shape {shape}.")
    return values
