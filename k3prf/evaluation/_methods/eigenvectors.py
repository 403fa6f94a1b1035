"""Principal components, linear and kernel."""

import numpy as np

from k3prf._runtime.types import Array

_MOST = 8  # the largest count that the eigenvalue ratio considers


def leading(matrix: Array, count: int | None) -> tuple[Array, Array]:
    """Return leading eigenvalues and eigenvectors, none of them numerically zero.

    Without a count, Ahn and Horenstein's eigenvalue ratio chooses it.
    """
    from scipy.linalg import eigh

    n = len(matrix)
    wanted = min(n, count or _MOST + 1)
    values, vectors = eigh(matrix, subset_by_index=(n - wanted, n - 1), check_finite=False)
    if len(values) < wanted:  # LAPACK's subset can come back short on tied eigenvalues
        values, vectors = np.linalg.eigh(matrix)
    values, vectors = values[::-1][:wanted], vectors[:, ::-1]
    rank = int((values > 1e-12 * values[0]).sum())
    if rank < (count or 1):
        raise ValueError(
            f"More components than the data support: {count or 1} asked for, and they "
            f"support {rank}. Use fewer."
        )
    if count is None:
        ratios = values[: rank - 1] / values[1:rank]
        count = 1 + int(np.argmax(ratios)) if rank > 1 else 1
    return values[:count], vectors[:, :count]


def principal_components(known: Array, x: Array, count: int | None) -> Array:
    """Return ``(components, rows of x)``, with loadings from the centred `known`."""
    if known.shape[1] <= len(known):
        loadings = leading(known.T @ known, count)[1]
    else:
        loadings = known.T @ leading(known @ known.T, count)[1]
    return loadings.T @ x.T


def kernel_components(
    inside: Array, across: Array, count: int | None
) -> tuple[Array, Array]:
    """Return orthonormal kernel components of the training rows, and those of new rows.

    `inside` is the kernel among training rows; `across` is ``(training, new)``.
    """
    mean = inside.mean(axis=1, keepdims=True)
    values, vectors = leading(inside - mean - mean.T + mean.mean(), count)
    across = across - mean
    return vectors.T, vectors.T @ (across - across.mean(axis=0)) / values[:, None]
