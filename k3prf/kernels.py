"""Kernels for the filter.

A number fixes a parameter and a sequence is a grid to tune over. A kernel whose
parameters are all fixed is callable: ``Gaussian(2.0)(A, B)`` is the kernel matrix.
"""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Number
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from k3prf._runtime.checks import one_of
from k3prf._runtime.types import Array

__all__ = ["Gaussian", "Kernel", "Laplacian", "Linear", "Polynomial"]

_MULTIPLES = 2.0 ** (np.arange(-12, 13) / 3)
_MEDIAN_ROWS = 1000
_TRIAL_ROWS = 12
# Each shortcut, and the methods whose formula it was derived from.
_SHORTCUTS = {
    "finish_all": {"finish"},
    "_matrix": {"finish"},
    "gradient": {"base", "finish", "width", "features"},
    "is_linear": {"base", "finish", "features"},
}


@dataclass(frozen=True)
class Kernel(ABC):
    """The base of all kernels. Subclass it for a kernel whose parameters can be tuned.

    A kernel with nothing to tune needs no class: pass a function ``(A, B) -> matrix``.

    A subclass is a frozen dataclass. Each of its fields is a parameter: a number, or a
    sequence to tune over. It computes the kernel in two stages, so that the candidates
    of a grid share the first.

    ``base(a, b)``
        Returns a new matrix of distances or inner products between each row of ``a``
        and each row of ``b``. It must not use a parameter that is tuned.
    ``finish(base, out)``
        Returns the kernel, entry by entry, and by default ``base`` itself. It may write
        into ``out``, which can be ``base``, and changes nothing else.

    You may also subclass one of the other kernels and replace either stage. A subclass
    of `Gaussian` gets squared distances as ``base``, and the default grid for ``sigma``.
    Marginal effects come from central differences.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> from scipy.spatial.distance import cdist
    >>> from k3prf.kernels import Kernel
    >>> @dataclass(frozen=True)
    ... class Cauchy(Kernel):
    ...     sigma: float | tuple[float, ...] = (1, 2, 4, 8)
    ...
    ...     def base(self, a, b):
    ...         return cdist(a, b, "sqeuclidean")
    ...
    ...     def finish(self, base, out):
    ...         return 1 / (1 + base / self.sigma**2)
    >>> Cauchy(2)([[0, 0]], [[0, 0], [0, 2]])
    array([[1. , 0.5]])

    The filter tunes it like any other kernel.

    >>> import numpy as np
    >>> from k3prf import K3PRF
    >>> x = np.random.default_rng(0).standard_normal((200, 3))
    >>> K3PRF(x[:, 0] ** 2, x, horizon=0, kernel=Cauchy()).fit().kernel
    Cauchy(sigma=2)
    """

    def __init_subclass__(cls, **options: Any) -> None:
        """Take back each inherited shortcut whose formula the subclass has changed."""
        super().__init_subclass__(**options)
        for shortcut, formula in _SHORTCUTS.items():
            if _is_outdated(cls, shortcut, formula):
                setattr(cls, shortcut, vars(Kernel)[shortcut])

    def __post_init__(self) -> None:
        # Grids become tuples, since a backtest looks kernels up by their hash.
        for name, value in self.parameters().items():
            if isinstance(value, list | np.ndarray) and np.ndim(value) == 1:
                object.__setattr__(self, name, tuple(np.asarray(value).tolist()))

    def __call__(self, a: ArrayLike, b: ArrayLike) -> Array:
        """Return the kernel between each row of `a` and each row of `b`."""
        if any(not np.isscalar(value) for value in self.parameters().values()):
            raise ValueError(
                f"{self!r} is a grid, not one kernel. Give each parameter a number, "
                "or use the `kernel` of fitted results."
            )
        a = np.atleast_2d(np.asarray(a, float))
        b = np.atleast_2d(np.asarray(b, float))
        return self._matrix(a, b)

    @abstractmethod
    def base(self, a: Array, b: Array) -> Array:
        """Return the distances or inner products that the kernel is a function of."""

    def finish(self, base: Array, out: Array) -> Array:
        """Return the kernel. It may be written into `out`, which may be `base`.

        A constant changes no forecast, so it may be left out here if `_matrix` has it.
        """
        out[...] = base
        return out

    def parameters(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def candidates(self, x: Array) -> Sequence[Kernel]:
        """Return the fixed kernels to choose among for these rows."""
        return self._verified(self._combinations(self.parameters()), x)

    # The next four hold for any formula. A subclass may put shortcuts in their place.

    def finish_all(
        self, grid: Sequence[Kernel], base: Array
    ) -> Iterator[tuple[int, Array]]:
        """Yield the place and the matrix of each kernel of this family, in any order.

        The matrices share one buffer, which the caller must not change.
        """
        out = base if len(grid) == 1 else np.empty_like(base)
        for k, kernel in enumerate(grid):
            yield k, kernel.finish(base, out)

    def _matrix(self, a: Array, b: Array) -> Array:
        """Return the kernel, with its constant."""
        base = self.base(a, b)
        return self.finish(base, base)

    def gradient(self, a: Array, b: Array) -> Array:
        """Return, for each row of `a`, the sum over rows of `b` of dk(a, b)/db."""
        # Central differences: (k(a, b + h) - k(a, b - h)) / 2h, column by column.
        scales = a.std(axis=0).clip(1e-8)
        scales[np.ptp(a, axis=0) == 0] = 1  # such as a rare dummy, on a few landmarks
        slopes = np.empty_like(a)
        for j, size in enumerate(1e-5 * scales):
            step = np.zeros(a.shape[1])
            step[j] = size
            change = self._matrix(a, b + step) - self._matrix(a, b - step)
            slopes[:, j] = change.sum(axis=1) / (2 * size)
        return slopes

    @property
    def is_linear(self) -> bool:
        """Whether the kernel is ``features(a) @ features(b).T``, for a projection.

        Products with such a kernel go through the columns, and form no kernel matrix.
        """
        return False

    def _combinations(self, grids: dict[str, Any]) -> list[Kernel]:
        """Return a kernel for each way to take one value from each grid."""
        choices = [np.atleast_1d(grid).tolist() for grid in grids.values()]
        return [
            replace(self, **dict(zip(grids, values, strict=True)))
            for values in itertools.product(*choices)
        ]

    def _verified(self, grid: list[Kernel], x: Array) -> list[Kernel]:
        """Return the grid, unless a user's class would be fitted as another kernel."""
        if type(self) not in NAMED.values():
            _require_fields(self, grid)
            _require_stages(grid, x[:: max(1, len(x) // _TRIAL_ROWS)])
        return grid

    def _check(
        self, name: str, valid: Callable[[Array], Any], rule: str, kind: type = float
    ) -> None:
        """Check a parameter, and store it as a number or a tuple of numbers."""
        given = getattr(self, name)
        try:
            values = np.asarray(given)
        except ValueError:
            values = np.empty(0)
        if not (
            values.dtype.kind in "iuf"
            and values.ndim <= 1
            and values.size
            and np.isfinite(values).all()
            and np.all(valid(values))
        ):
            raise ValueError(
                f"{name} must be {rule}, or a sequence of them to tune over; got {given!r}."
            )
        plain = values.astype(kind).tolist()
        object.__setattr__(self, name, tuple(plain) if values.ndim else plain)


def _is_outdated(kind: type, shortcut: str, formula: set[str]) -> bool:
    """Whether a class gets part of its formula from a nearer class than its shortcut."""
    for ancestor in kind.__mro__:
        defined = vars(ancestor).keys()
        if shortcut in defined:
            break
        if not formula.isdisjoint(defined):
            return True
    return False


def _require_fields(family: Kernel, grid: list[Kernel]) -> None:
    """Refuse a setting that the candidates lost, since they are built from the fields."""
    declared = {field.name for field in fields(family)}
    settings = {
        name: value
        for name, value in vars(family).items()
        if name not in declared and isinstance(value, Number | str | tuple | np.ndarray)
    }
    for name in settings:
        given: Any = settings[name]
        found: list[Any] = [getattr(kernel, name, None) for kernel in grid]
        # What is computed from a tuned parameter differs among the candidates.
        alike = all(np.array_equal(value, found[0]) for value in found)
        if alike and not np.array_equal(given, found[0]):
            raise ValueError(
                f"The kernel {type(family).__name__} would lose its {name!r}. Declare "
                "each parameter as a field, under @dataclass(frozen=True)."
            )


def _require_stages(grid: list[Kernel], rows: Array) -> None:
    """Refuse kernels whose two stages, run as the filter runs them, are not their call."""
    # As a user's function, each must be finite, symmetric and of the right shape.
    called = [Custom(kernel).base(rows, rows) for kernel in grid]
    for k, staged in grid[0].finish_all(grid, grid[0].base(rows, rows)):
        tolerance = 1e-6 * np.abs(called[k]).max()
        if not np.ptp(staged - called[k]) <= tolerance:
            raise ValueError(
                f"The filter would not see the values that {grid[k]!r} gives when it is "
                "called. Write the formula in `base` and `finish`, not in `__call__`; use "
                "tuned parameters in `finish` only; and let `finish` return a new array."
            )


def _halving_order(widths: list[float]) -> list[tuple[int, int]]:
    """Order widths so that many are a half or a quarter of the one before.

    Return the place of each, and how often the one before is halved to give it: once,
    twice, or 0 if neither does.
    """
    powers = [math.log2(width / widths[0]) for width in widths]

    def chain_then_widest(k: int) -> tuple[float, float]:
        # Widths are whole halvings apart if their powers have the same fraction.
        fraction = round(powers[k], 6) % 1
        return fraction // 1e-3, -powers[k]

    order = sorted(range(len(widths)), key=chain_then_widest)
    steps = [(order[0], 0)]
    for before, k in itertools.pairwise(order):
        drop = powers[before] - powers[k]
        halvings = round(drop)
        exact = halvings in (1, 2) and abs(drop - halvings) < 1e-13
        steps.append((k, halvings if exact else 0))
    return steps


@dataclass(frozen=True)
class Radial(Kernel):
    """A kernel of a distance, with a bandwidth: by default exp(-base / width)."""

    sigma: Any = None

    def __post_init__(self) -> None:
        # The plain float of each grid point needs no array check.
        fixed = type(self.sigma) is float and 1e-100 <= self.sigma <= 1e50
        if self.sigma is not None and not fixed:
            rule = "a positive number (1e-100 to 1e50)"
            self._check("sigma", lambda s: (s >= 1e-100) & (s <= 1e50), rule)
        if self._has_more_fields():
            super().__post_init__()

    def _has_more_fields(self) -> bool:
        return len(self.__dataclass_fields__) > 1

    def width(self) -> float:
        return float(self.sigma)

    def _distance(self, base: float) -> float:
        """Turn a value of `base` into the units of `sigma`."""
        return base

    def median_distance(self, x: Array) -> float:
        if len(x) > _MEDIAN_ROWS:
            x = x[np.linspace(0, len(x) - 1, _MEDIAN_ROWS).astype(int)]
        base = self.base(x, x)
        # Repeated rows would pull the median to zero.
        base = base[np.tri(len(x), k=-1, dtype=bool) & (base > 0)]
        return self._distance(float(np.median(base))) if base.size else 1.0

    def candidates(self, x: Array) -> Sequence[Kernel]:
        sigmas = self.sigma
        if sigmas is None:
            sigmas = self.median_distance(x) * _MULTIPLES
        if self._has_more_fields():
            grid = self._combinations({**self.parameters(), "sigma": sigmas})
        else:
            grid = [type(self)(sigma) for sigma in np.atleast_1d(sigmas).tolist()]
        return self._verified(grid, x)

    def finish(self, base: Array, out: Array) -> Array:
        np.multiply(base, -1 / self.width(), out=out)
        if type(self).finish is not Radial.finish:
            # A subclass that builds on this kernel needs it with its constant.
            return np.exp(out, out=out)
        # K - 1 gives the same forecasts as K, and expm1 keeps every digit at a large σ.
        if out[-1, 0] > -0.25:
            return np.expm1(out, out=out)
        # Here some entry is far from 1, so exp loses nothing that matters, and is faster.
        return np.subtract(np.exp(out, out=out), 1, out=out)

    def finish_all(self, grid: Sequence[Any], base: Array) -> Iterator[tuple[int, Array]]:
        if len(grid) == 1:
            yield 0, grid[0].finish(base, base)
            return
        out = np.empty_like(base)
        spare = np.empty_like(base)
        for k, halvings in _halving_order([kernel.width() for kernel in grid]):
            if not halvings:
                grid[k].finish(base, out)
            # Halving the width squares the kernel, which is far cheaper than expm1.
            # With out = K - 1, the next is K² - 1 = out (out + 2).
            for _ in range(halvings):
                out *= np.add(out, 2, out=spare)
            yield k, out

    def _matrix(self, a: Array, b: Array) -> Array:
        return np.exp(self.base(a, b) / -self.width())


@dataclass(frozen=True)
class Gaussian(Radial):
    r"""The Gaussian kernel, :math:`\exp(-\|a - b\|^2 / (2\sigma^2))`.

    Parameters
    ----------
    sigma : float or sequence of float, optional
        The bandwidth, or a grid of them. The default grid has 25 values, from 1/16
        to 16 times the median Euclidean distance between rows.
    """

    def width(self) -> float:
        return float(2 * self.sigma**2)

    def _distance(self, base: float) -> float:
        return float(np.sqrt(base))

    def base(self, a: Array, b: Array) -> Array:
        """Return the squared distances, as |a|² + |b|² - 2ab."""
        same = a is b
        norms = np.vecdot(a, a)
        centre = np.full(len(a), 1 / len(a)) @ a
        # Centring keeps the three terms from cancelling on data far from zero.
        if 2 * len(a) * (centre @ centre) > norms.sum():
            a = a - centre
            b = a if same else b - centre
            norms = np.vecdot(a, a)
        squared = a @ b.T
        squared *= -2
        squared += norms[:, None]
        squared += norms if same else np.vecdot(b, b)
        # Equal rows must be at distance zero exactly, however small σ is. The diagonal
        # is set aside, so that the search for them runs only if there are others.
        diagonal = squared.reshape(-1)[:: len(b) + 1] if same else np.empty(0)
        diagonal[:] = np.inf
        if squared.min() <= 1e-14 * norms.max():
            squared[squared <= 1e-14 * norms[:, None]] = 0
        diagonal[:] = 0
        return squared

    def gradient(self, a: Array, b: Array) -> Array:
        # dk/db = k (a - b) / σ²
        k = self._matrix(a, b)
        return (k.sum(axis=1)[:, None] * a - k @ b) / self.sigma**2


@dataclass(frozen=True)
class Laplacian(Radial):
    r"""The Laplacian kernel, :math:`\exp(-\|a - b\|_1 / \sigma)`.

    Parameters
    ----------
    sigma : float or sequence of float, optional
        The bandwidth, or a grid of them. The default grid has 25 values, from 1/16
        to 16 times the median city-block distance between rows.
    """

    def base(self, a: Array, b: Array) -> Array:
        from scipy.spatial.distance import cdist

        return cdist(a, b, "cityblock")

    def gradient(self, a: Array, b: Array) -> Array:
        # dk/db = k sign(a - b) / σ
        k = self._matrix(a, b)
        slopes = [k[i] @ np.sign(row - b) for i, row in enumerate(a)]
        return np.array(slopes) / self.sigma


@dataclass(frozen=True)
class Polynomial(Kernel):
    r"""The polynomial kernel, :math:`(\gamma\, a'b + c)^d`.

    Parameters
    ----------
    degree : int or sequence of int, default 2
        The degree :math:`d`.
    gamma : float or sequence of float, optional
        The scale :math:`\gamma`; by default one over the number of predictors.
    coef0 : float or sequence of float, default 1
        The constant :math:`c`, which weights the terms of lower degree.
    """

    degree: Any = 2
    gamma: Any = None
    coef0: Any = 1

    def __post_init__(self) -> None:
        self._check("degree", lambda d: (d >= 1) & (d % 1 == 0), "a positive integer", int)
        self._check("coef0", lambda c: c >= 0, "a number of at least 0")
        if self.gamma is not None:
            self._check("gamma", lambda g: g > 0, "a positive number")
        super().__post_init__()

    def __call__(self, a: ArrayLike, b: ArrayLike) -> Array:
        """Return the kernel between each row of `a` and each row of `b`."""
        return Kernel.__call__(self._scaled(np.shape(a)[-1]), a, b)

    def _scaled(self, n_columns: int) -> Polynomial:
        return replace(self, gamma=1 / n_columns) if self.gamma is None else self

    def candidates(self, x: Array) -> Sequence[Kernel]:
        return Kernel.candidates(self._scaled(x.shape[1]), x)

    def base(self, a: Array, b: Array) -> Array:
        return a @ b.T

    def finish(self, base: Array, out: Array) -> Array:
        np.multiply(base, self.gamma, out=out)
        out += self.coef0
        with np.errstate(over="ignore"):
            out **= self.degree
        if not max(out.max(), -out.min()) < 1e100:
            raise ValueError(
                f"{self!r} overflows on these data. Lower degree or gamma, or "
                "standardize the predictors."
            )
        return out

    def gradient(self, a: Array, b: Array) -> Array:
        # dk/db = d γ (γ a'b + c)^(d - 1) a
        inner = (self.gamma * (a @ b.T) + self.coef0) ** (self.degree - 1)
        return self.degree * self.gamma * inner.sum(axis=1)[:, None] * a


@dataclass(frozen=True)
class Linear(Kernel):
    """The linear kernel, :math:`a'b`.

    With automatic proxies, the filter is then partial least squares.
    """

    def features(self, x: Array) -> Array:
        return x

    def base(self, a: Array, b: Array) -> Array:
        return self.features(a) @ self.features(b).T

    def gradient(self, a: Array, b: Array) -> Array:
        # With features(x) = x P for a projection P, k = a P b' and dk/db = a P.
        return len(b) * self.features(a)

    @property
    def is_linear(self) -> bool:
        return True


@dataclass(frozen=True, repr=False)
class KellyPruitt(Linear):
    """The linear 3PRF, whose second pass has a constant."""

    def __repr__(self) -> str:
        return "3prf"

    def features(self, x: Array) -> Array:
        return x - x.mean(axis=1, keepdims=True)

    # Removing each row's mean is a projection too, so these shortcuts still hold.
    gradient = Linear.gradient
    is_linear = Linear.is_linear


@dataclass(frozen=True, repr=False)
class Custom(Kernel):
    """A user's function ``(A, B) -> matrix``."""

    function: Callable[[Array, Array], ArrayLike]

    def __repr__(self) -> str:
        return str(getattr(self.function, "__name__", type(self.function).__name__))

    def parameters(self) -> dict[str, Any]:
        return {}

    def candidates(self, x: Array) -> Sequence[Kernel]:
        # Two different sets of rows expose what a symmetrised k(A, A) would hide.
        a, b = x[:50], x[-30:]
        self._require_symmetry(self.base(a, b), self.base(b, a))
        return [self]

    def _require_symmetry(self, forward: Array, backward: Array) -> None:
        if np.abs(forward - backward.T).max() > 1e-6 * np.abs(forward).max():
            raise ValueError(
                f"The kernel {self!r} is not symmetric: kernel(A, B) must equal "
                "kernel(B, A).T."
            )

    def base(self, a: Array, b: Array) -> Array:
        k = np.array(self.function(a.copy(), b.copy()), dtype=float)
        if k.shape != (len(a), len(b)):
            raise ValueError(
                f"The kernel {self!r} returned shape {k.shape} for {len(a)} and "
                f"{len(b)} rows. It must return one value for each pair of rows."
            )
        if not np.isfinite(k).all():
            raise ValueError(
                f"The kernel {self!r} returned NaN or infinity. It must be finite for "
                "every pair of rows."
            )
        if a is b:
            self._require_symmetry(k, k)
        return k


NAMED: dict[str, type[Kernel]] = {
    "gaussian": Gaussian,
    "laplacian": Laplacian,
    "polynomial": Polynomial,
    "linear": Linear,
    "3prf": KellyPruitt,
}


def as_kernel(kernel: Any) -> Kernel:
    """Turn a name, an object or a function into a kernel."""
    if isinstance(kernel, Kernel):
        return kernel
    if isinstance(kernel, type) and issubclass(kernel, Kernel):
        return kernel()
    if callable(kernel):
        return Custom(kernel)
    return NAMED[one_of(kernel, "kernel", NAMED)]()
