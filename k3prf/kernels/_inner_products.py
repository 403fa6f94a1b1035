"""Kernels of the inner product of two rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from k3prf._runtime.types import Array
from k3prf.kernels._kernel import Kernel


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

    Examples
    --------
    >>> from k3prf.kernels import Polynomial
    >>> Polynomial(degree=2, gamma=1)([[1, 2]], [[0, 0], [1, 0], [1, 1]])
    array([[ 1.,  4., 16.]])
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

    def _derivative(self, a: Array, b: Array) -> Array:
        """Return d γ (γ a'b + c)^(d - 1), which times a is dk/db."""
        inner = (self.gamma * (a @ b.T) + self.coef0) ** (self.degree - 1)
        return self.degree * self.gamma * inner

    def gradient(self, a: Array, b: Array) -> Array:
        return self._derivative(a, b).sum(axis=1)[:, None] * a

    def slopes(self, a: Array, weights: Array, b: Array) -> Array:
        return (self._derivative(a, b).T * weights) @ a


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

    def slopes(self, a: Array, weights: Array, b: Array) -> Array:
        return np.tile(weights @ self.features(a), (len(b), 1))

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
    slopes = Linear.slopes
    is_linear = Linear.is_linear
