"""What a forecasting method is given, and what it must return."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from k3prf._core.gram import Gram
from k3prf._core.pairs import Pairs, lagged, make_pairs
from k3prf._core.scaling import Scaler
from k3prf._core.types import Array, Mask, Rows
from k3prf.kernels import _Custom, _Kernel

T = TypeVar("T")


def _frozen(values: Array) -> Array:
    view = values.view()
    view.flags.writeable = False
    return view


class Window:
    """The predictors at one origin, and all work that depends on them alone.

    Only the first `known` rows are learnt from; any others are just to be forecast.
    """

    def __init__(
        self, values: Array, known: int, missing: str, named: dict[Hashable, Array]
    ) -> None:
        self._values, self._known, self._missing = values, known, missing
        self.named = named  # the series that can be proxies
        self._cache: dict[Hashable, Any] = {}
        self.x, self.usable = self._scaled(True)

    def shared(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def _scaled(self, standardize: bool) -> tuple[Array, Mask]:
        scaler = Scaler.learn(self._values[: self._known], self._missing, standardize)
        return scaler.apply(scaler.select(self._values))

    def known(self, x: Array) -> Array:
        """Return the rows of `x` that may be learnt from."""
        return x[: self._known][self.usable[: self._known]]

    def gram(self, kernel: _Kernel, standardize: bool = True) -> Gram:
        def build() -> Gram:
            x = self.x if standardize else self._scaled(False)[0]
            return Gram(x, kernel._candidates(self.known(x)))

        # A user's function need not be hashable.
        key = id(kernel.function) if isinstance(kernel, _Custom) else kernel
        return self.shared(("gram", key, standardize), build)


@dataclass(frozen=True, eq=False, repr=False)
class Task:
    """One origin and one horizon, for several targets that share their training rows.

    Methods receive tasks and never make them. All arrays are read-only, and predictors
    are filled and standardized within the window.

    Attributes
    ----------
    horizon : int
        The number of periods from the predictors to the target.
    """

    horizon: int
    _window: Window
    _series: Array  # (targets, dates), ending with the last target that may be used
    _new: Rows  # training rows lie before the first of these
    _aggregate: str | None = None

    def _pairs(self, lags: int = 0, proxies: Sequence[Hashable] | None = None) -> Pairs:
        z = (
            None
            if proxies is None
            else np.array([self._window.named[n] for n in proxies])
        )
        usable = self._window.usable[: self._new[0]]
        return make_pairs(self._series, usable, self.horizon, lags, self._aggregate, z)

    @cached_property
    def _plain(self) -> Pairs:
        return self._pairs()

    def _new_lags(self, lags: int) -> Array:
        values = lagged(self._series, lags, self._new)
        if np.isnan(values).any():
            raise ValueError(f"Some of the target's last {lags} values are missing.")
        return values

    def _subset(self, targets: Any) -> Task:
        return replace(self, _series=self._series[targets])

    @cached_property
    def x(self) -> Array:
        """The training predictors: ``(pairs, predictors)``."""
        return _frozen(self._window.x[self._plain.rows])

    @property
    def y(self) -> Array:
        """The training targets, already shifted: ``(pairs, targets)``."""
        return _frozen(self._plain.y.T)

    @property
    def x_new(self) -> Array:
        """The rows to forecast from: ``(1, predictors)`` in a backtest."""
        return _frozen(self._window.x[self._new])

    @property
    def history(self) -> Array:
        """The targets' own values up to the origin: ``(dates, targets)``."""
        return _frozen(self._series[:, : self._new[0] + 1].T)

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


def run_method(method: Method, task: Task) -> Array:
    """Return a method's forecasts as ``(new rows, targets)``, or raise."""
    shape = (len(task._new), len(task._series))
    values = np.asarray(method.forecast(task), float)
    if values.shape == shape[:1] and shape[1] == 1:
        values = values[:, None]
    if values.shape not in (shape, shape[1:]):
        raise ValueError(f"The forecast has shape {values.shape}; it must be {shape}.")
    if not np.isfinite(values).all():
        raise ValueError("The forecast is NaN or infinite.")
    return np.broadcast_to(values, shape)
