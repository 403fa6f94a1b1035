"""Kernels for the filter.

A number fixes a parameter and a sequence is a grid to tune over. A kernel whose
parameters are all fixed is callable: ``Gaussian(2.0)(A, B)`` is the kernel matrix.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from k3prf._runtime.checks import one_of
from k3prf._runtime.types import Array

__all__ = ["Gaussian", "Laplacian", "Linear", "Polynomial"]

_MULTIPLES = 2.0 ** (np.arange(-12, 13) / 3)
_MEDIAN_ROWS = 1000


@dataclass(frozen=True)
class Kernel:
    """The filter's view of a kernel. Of its methods, only the call is public.

    It works in two stages, so that the candidates of a grid share the first.
    """

    def __call__(self, a: ArrayLike, b: ArrayLike) -> Array:
        """Return the kernel between each row of `a` and each row of `b`."""
        if any(not np.isscalar(value) for value in self.parameters().values()):
            raise ValueError(
                f"{self!r} is a grid, not one kernel. Give each parameter a number, "
                "or use the `kernel` of fitted results."
            )
        return self._matrix(*(np.atleast_2d(np.asarray(m, float)) for m in (a, b)))

    def parameters(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def candidates(self, x: Array) -> Sequence[Kernel]:
        """Return the fixed kernels to choose among for these rows."""
        grids = {k: np.atleast_1d(v).tolist() for k, v in self.parameters().items()}
        return [
            replace(self, **dict(zip(grids, values, strict=True)))
            for values in itertools.product(*grids.values())
        ]

    def base(self, a: Array, b: Array) -> Array:
        """Return the distances or inner products that the kernel is a function of."""
        raise NotImplementedError

    def finish(self, base: Array, out: Array) -> Array:
        """Write the kernel, up to a constant, into `out`, which may be `base`."""
        out[...] = base
        return out

    def finish_all(
        self, grid: Sequence[Kernel], base: Array
    ) -> Iterator[tuple[int, Array]]:
        """Yield the place and the matrix of each kernel of this family, in any order.

        The matrices share one buffer, which the caller must not change.
        """
        out = base if len(grid) == 1 else np.empty_like(base)
        return ((k, kernel.finish(base, out)) for k, kernel in enumerate(grid))

    def _matrix(self, a: Array, b: Array) -> Array:
        base = self.base(a, b)
        return self.finish(base, base)

    def gradient(self, a: Array, b: Array) -> Array:
        """Return, for each row of `a`, the sum over rows of `b` of dk(a, b)/db."""
        raise NotImplementedError

    def _check(self, name: str, valid: Callable[[Array], Any], rule: str) -> None:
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
        plain = values.astype(int if name == "degree" else float).tolist()
        object.__setattr__(self, name, tuple(plain) if values.ndim else plain)


def _chains(widths: list[float]) -> list[tuple[int, int]]:
    """Order widths so that many are a half or a quarter of the last; count halvings."""
    powers = [math.log2(width / widths[0]) for width in widths]
    order = sorted(
        range(len(widths)), key=lambda k: (round(powers[k], 6) % 1 // 1e-3, -powers[k])
    )
    steps = [0.0, *(powers[a] - powers[b] for a, b in itertools.pairwise(order))]
    exact = [
        round(s) if round(s) in (1, 2) and abs(s - round(s)) < 1e-13 else 0 for s in steps
    ]
    return list(zip(order, exact, strict=True))


@dataclass(frozen=True)
class Radial(Kernel):
    """A kernel exp(-base / width) of a distance."""

    sigma: Any = None

    def __post_init__(self) -> None:
        # The plain float of each grid point needs no array check.
        fixed = type(self.sigma) is float and 1e-100 <= self.sigma <= 1e50
        if self.sigma is not None and not fixed:
            rule = "a positive number (1e-100 to 1e50)"
            self._check("sigma", lambda s: (s >= 1e-100) & (s <= 1e50), rule)

    def width(self) -> float:
        raise NotImplementedError

    def _distance(self, base: float) -> float:
        return base

    def median_distance(self, x: Array) -> float:
        if len(x) > _MEDIAN_ROWS:
            x = x[np.linspace(0, len(x) - 1, _MEDIAN_ROWS).astype(int)]
        base = self.base(x, x)
        # Repeated rows would pull the median to zero.
        base = base[np.tri(len(x), k=-1, dtype=bool) & (base > 0)]
        return self._distance(float(np.median(base))) if base.size else 1.0

    def candidates(self, x: Array) -> Sequence[Kernel]:
        sigmas = self.median_distance(x) * _MULTIPLES if self.sigma is None else self.sigma
        return [type(self)(sigma) for sigma in np.atleast_1d(sigmas).tolist()]

    def finish(self, base: Array, out: Array) -> Array:
        # A constant changes no forecast, and expm1 keeps every digit at a large σ.
        np.multiply(base, -1 / self.width(), out=out)
        if out[-1, 0] > -0.25:
            return np.expm1(out, out=out)
        # Here some entry is far from 1, so exp loses nothing that matters, and is faster.
        return np.subtract(np.exp(out, out=out), 1, out=out)

    def finish_all(self, grid: Sequence[Any], base: Array) -> Iterator[tuple[int, Array]]:
        if len(grid) == 1:
            yield 0, grid[0].finish(base, base)
            return
        out, spare = np.empty_like(base), np.empty_like(base)
        for k, halvings in _chains([kernel.width() for kernel in grid]):
            if not halvings:
                grid[k].finish(base, out)
            # Halving the width squares the kernel, which is far cheaper than expm1.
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
        same, norms = a is b, np.vecdot(a, a)
        centre = np.full(len(a), 1 / len(a)) @ a
        # Centring keeps |a|² + |b|² - 2ab from cancelling on data far from zero.
        if 2 * len(a) * (centre @ centre) > norms.sum():
            a = a - centre
            b, norms = a if same else b - centre, np.vecdot(a, a)
        squared = a @ b.T
        squared *= -2
        squared += norms[:, None]
        squared += norms if same else np.vecdot(b, b)
        # Equal rows must be at distance zero exactly, however small σ is.
        diagonal = squared.reshape(-1)[:: len(b) + 1] if same else np.empty(0)
        diagonal[:] = np.inf
        if squared.min() <= 1e-14 * norms.max():
            squared[squared <= 1e-14 * norms[:, None]] = 0
        diagonal[:] = 0
        return squared

    def gradient(self, a: Array, b: Array) -> Array:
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

    def width(self) -> float:
        return float(self.sigma)

    def base(self, a: Array, b: Array) -> Array:
        from scipy.spatial.distance import cdist

        return cdist(a, b, "cityblock")

    def gradient(self, a: Array, b: Array) -> Array:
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
        self._check("degree", lambda d: (d >= 1) & (d % 1 == 0), "a positive integer")
        self._check("coef0", lambda c: c >= 0, "a number of at least 0")
        if self.gamma is not None:
            self._check("gamma", lambda g: g > 0, "a positive number")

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
        return len(b) * self.features(a)


@dataclass(frozen=True, repr=False)
class KellyPruitt(Linear):
    """The linear 3PRF, whose second pass has a constant."""

    def __repr__(self) -> str:
        return "3prf"

    def features(self, x: Array) -> Array:
        return x - x.mean(axis=1, keepdims=True)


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

    def gradient(self, a: Array, b: Array) -> Array:
        # Nothing is known of the function, so take central differences.
        slopes = np.empty_like(a)
        for j, size in enumerate(1e-5 * a.std(axis=0).clip(1e-8)):
            step = size * (np.arange(a.shape[1]) == j)
            change = self.base(a, b + step) - self.base(a, b - step)
            slopes[:, j] = change.sum(axis=1) / (2 * size)
        return slopes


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
