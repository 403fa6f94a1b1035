"""Nyström's approximation: K is replaced by k(X, L) k(L, L)⁻¹ k(L, X), for a few rows L."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from k3prf._core import multiply
from k3prf._core.gram import Gram, Product
from k3prf._runtime.parallel import in_threads
from k3prf._runtime.types import Array, Rows
from k3prf.kernels import Kernel

_TILE = 100_000  # kernel values at a time
_BLOCK = 16  # tiles for each thread's task
_TUNING_ROWS = 10_000


class Landmarks(Gram):
    """Products in time linear in the rows, and with no matrix larger than k(L, L)."""

    def __init__(self, x: Array, kernels: Sequence[Kernel], landmarks: Rows) -> None:
        super().__init__(x, kernels)
        self.held, self.points = False, x[landmarks]
        self.tuning_rows = max(_TUNING_ROWS, len(landmarks))
        self._roots: dict[int, tuple[Any, float]] = {}

    def _root(self, k: int, base: Array) -> tuple[Any, float]:
        """Return the Cholesky factor of k(L, L), and the constant that `finish` omits."""
        from scipy.linalg import cho_factor  # slow to import

        kernel, first = self.kernels[k], self.points[:1]
        matrix = kernel.finish(base, np.empty_like(base))
        constant = float(kernel(first, first)[0, 0] - matrix[0, 0])
        matrix += constant
        # Repeated rows and wide kernels make it singular to rounding.
        for jitter in np.trace(matrix) * np.array([1e-14, 1e-12, 1e-10]):
            try:
                return cho_factor(
                    matrix + jitter * np.eye(len(matrix)), check_finite=False
                ), constant
            except np.linalg.LinAlgError:
                continue
        raise ValueError(
            "landmarks needs a positive definite kernel. Use another, or leave it out."
        )

    def _each_tile(self, rows: Array, kernels: Sequence[Kernel], use: Any) -> Any:
        """Yield lists of ``use(slice of rows, the tiles of k(rows, L))``, in order."""
        step = max(64, _TILE // len(self.points))

        def block(start: int) -> list[Any]:
            parts = [
                slice(i, i + step)
                for i in range(start, min(start + step * _BLOCK, len(rows)), step)
            ]
            bases = (kernels[0].base(rows[part], self.points) for part in parts)
            return [
                use(part, kernels[0].finish_all(kernels, base))
                for part, base in zip(parts, bases, strict=True)
            ]

        return in_threads(block, range(0, len(rows), step * _BLOCK))

    def _coefficients(self, a: Array, weights: Array, which: slice) -> tuple[Array, Array]:
        """Return weights on the landmarks, and the constants that go with them."""
        from scipy.linalg import cho_solve  # slow to import

        places, kernels = range(len(self.kernels))[which], self.kernels[which]
        weights = np.broadcast_to(weights, (len(kernels), *weights.shape[-2:]))

        def use(part: slice, tiles: Any) -> Array:
            out = np.empty((*weights.shape[:2], len(self.points)))
            for k, tile in tiles:
                out[k] = weights[k, :, part] @ tile
            return out

        sums: Any = sum(map(sum, self._each_tile(a, kernels, use)))
        if new := [k for k in places if k not in self._roots]:
            base = kernels[0].base(self.points, self.points)
            self._roots |= {k: self._root(k, base) for k in new}
        roots, constants = zip(*(self._roots[k] for k in places), strict=True)
        found = np.array(
            [
                cho_solve(root, s.T, check_finite=False).T
                for root, s in zip(roots, sums, strict=True)
            ]
        )
        return found, found.sum(axis=-1, keepdims=True) * np.array(constants)[:, None, None]

    def expansion(self, rows: Rows, weights: Array) -> tuple[Array, Array]:
        found = self._coefficients(
            multiply.take(self.x, rows), np.atleast_2d(weights), slice(None)
        )
        return self.points, found[0].reshape(*weights.shape[:-1], -1)

    def product(
        self, rows: Rows, new: Rows | Array | None = None, choice: Rows | None = None
    ) -> Product:
        a = multiply.take(self.x, rows)
        b = a if new is None else multiply.take(self.x, new)

        def way(weights: Array, which: slice) -> Array:
            coefficients, constants = self._coefficients(a, weights, which)
            out = np.empty((*coefficients.shape[:2], len(b)))

            def use(part: slice, tiles: Any) -> None:
                for k, tile in tiles:
                    out[k, :, part] = coefficients[k] @ tile.T + constants[k]

            list(self._each_tile(b, self.kernels[which], use))
            return out

        return Product(
            way, lambda: self.magnitude, choice if len(self.kernels) > 1 else None
        )


def gram_of(x: Array, kernels: Sequence[Kernel], landmarks: Rows | None) -> Gram:
    return Gram(x, kernels) if landmarks is None else Landmarks(x, kernels, landmarks)
