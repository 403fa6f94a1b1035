"""Products with kernel matrices, which are all that the filter needs of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from k3prf._core.types import Array, Rows
from k3prf.kernels import Linear, _Kernel

# Beyond either limit the matrices are never held: each product walks over tiles.
_HELD_ROWS = 1500
_HELD_BYTES = 300e6
_TILE = 640


def evaluate(kernels: Sequence[_Kernel], a: Array, b: Array) -> Array:
    """Return every candidate's matrix, each up to a constant."""
    base = kernels[0]._base(a, b)
    out = np.empty((len(kernels), *base.shape))
    for kernel, matrix in zip(kernels, out, strict=True):
        kernel._finish(base, matrix)
    return out


class Gram:
    """The matrices of candidate kernels, all of one family, on the rows of `x`."""

    def __init__(self, x: Array, kernels: Sequence[_Kernel]) -> None:
        self.x = x
        self.kernels = kernels
        self.linear = isinstance(kernels[0], Linear)
        self.held = (
            not self.linear
            and len(x) <= _HELD_ROWS
            and 8 * len(kernels) * len(x) ** 2 <= _HELD_BYTES
        )

    @cached_property
    def matrices(self) -> Array:
        """All matrices: ``(kernels, rows, rows)``."""
        return evaluate(self.kernels, self.x, self.x)

    @cached_property
    def magnitude(self) -> Array:
        """The size of each kernel's entries, which sets its rounding error."""
        step = max(1, len(self.x) // 16)
        if self.held:
            return np.abs(self.matrices[:, ::step, ::step]).max(axis=(1, 2))
        sample = self.x[::step]
        # A linear product never forms a'b, so a common level enters only once.
        other = sample - sample.mean(axis=0) if self.linear else sample
        return np.abs(evaluate(self.kernels, sample, other)).max(axis=(1, 2))

    def product(
        self, rows: Rows, new: Rows | Array | None = None, choice: Rows | None = None
    ) -> Product:
        """Return the map from weights on `rows` to weighted sums of kernels.

        `new` holds the positions or the values of the rows to evaluate at, by default
        `rows`. With `choice`, target i meets only the kernel ``choice[i]``.
        """
        return Product(self, rows, rows if new is None else new, choice)


@dataclass
class Product:
    """Maps ``([kernels,] targets, rows)`` to ``(kernels, targets, new rows)``.

    Weights sum to zero over the rows, so a constant in the kernel drops out. With a
    choice of kernel for each target, the first axis has length one.
    """

    gram: Gram
    rows: Rows
    new: Rows | Array
    choice: Rows | None

    @property
    def magnitude(self) -> Array:
        """The kernels' magnitudes, to broadcast against ``(kernels, targets)``."""
        sizes = self.gram.magnitude
        return sizes[:, None] if self.choice is None else sizes[None, self.choice]

    def __call__(self, weights: Array) -> Array:
        if self.choice is None or len(self.gram.kernels) == 1:
            return self._apply(weights, slice(None))
        weights = weights.reshape(weights.shape[-2:])
        weights = np.broadcast_to(weights, (len(self.choice), len(self.rows)))
        out = np.empty((1, len(weights), len(self.new)))
        for k in np.unique(self.choice):
            chosen = self.choice == k
            out[:, chosen] = self._apply(weights[chosen], slice(k, k + 1))
        return out

    def _apply(self, weights: Array, which: slice) -> Array:
        if self.gram.held and self.new.ndim == 1:
            return self._from_matrices(weights, which)
        kernels = self.gram.kernels[which]
        a, b = self._values
        if isinstance(kernels[0], Linear):
            weights = weights.reshape(-1, len(a))
            if min(len(weights), a.shape[1]) > 2 * len(b):
                # With many targets and predictors, K is smaller than the loadings.
                return (weights @ kernels[0]._base(a - a.mean(axis=0), b))[None]
            return (kernels[0]._features(weights @ a) @ b.T)[None]
        return _tiled(kernels, weights, a, b)

    @cached_property
    def _values(self) -> tuple[Array, Array]:
        a = _take(self.gram.x, self.rows)
        if self.new is self.rows:
            return a, a
        new = self.new
        return a, np.asarray(new, float) if new.ndim == 2 else _take(self.gram.x, new)

    @cached_property
    def _spans(self) -> tuple[tuple[slice, Rows | None], ...]:
        return _span(self.rows), _span(self.new)

    def _from_matrices(self, weights: Array, which: slice) -> Array:
        # Padding the weights with zeros is much cheaper than copying the matrices.
        (rows, inside), (new, picked) = self._spans
        if inside is not None:
            padded = np.zeros((*weights.shape[:-1], rows.stop - rows.start))
            if (np.diff(inside) > 0).all():
                padded[..., inside] = weights
            else:
                np.add.at(padded, (..., inside), weights)  # type: ignore[arg-type]
            weights = padded
        out = weights @ self.gram.matrices[which, rows, new]
        return out if picked is None else out[..., picked]


def _span(rows: Rows | Array) -> tuple[slice, Rows | None]:
    """Return the slice that covers `rows`, and their places in it unless they fill it."""
    start = int(rows.min())
    inside = np.asarray(rows - start, np.intp)
    if (inside == np.arange(len(rows))).all():
        return slice(start, start + len(rows)), None
    return slice(start, int(rows.max()) + 1), inside


def _take(x: Array, rows: Rows | Array) -> Array:
    span, inside = _span(rows)
    return x[span] if inside is None else x[span][inside]


def _tiled(kernels: Sequence[_Kernel], weights: Array, a: Array, b: Array) -> Array:
    """Multiply tile by tile; a symmetric matrix is visited above its diagonal only."""
    weights = np.broadcast_to(weights, (len(kernels), *weights.shape[-2:]))
    out = np.zeros((*weights.shape[:2], len(b)))
    for i in range(0, len(a), _TILE):
        rows = slice(i, i + _TILE)
        for j in range(i if a is b else 0, len(b), _TILE):
            columns = slice(j, j + _TILE)
            base = kernels[0]._base(a[rows], b[columns])
            tile = base if len(kernels) == 1 else np.empty_like(base)
            for kernel, w, total in zip(kernels, weights, out, strict=True):
                kernel._finish(base, tile)
                total[:, columns] += w[:, rows] @ tile
                if a is b and i != j:
                    total[:, rows] += w[:, columns] @ tile.T
    return out


def mean_gradient(kernel: _Kernel, a: Array, b: Array) -> Array:
    """Return, for each row of `a`, the mean over rows of `b` of dk(a, b)/db."""
    total = np.zeros_like(a)
    step = max(1, 4_000_000 // len(a))
    for start in range(0, len(b), step):
        total += kernel._gradient(a, b[start : start + step])
    return total / len(b)
