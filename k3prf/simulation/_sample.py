"""A simulated sample, and its truth."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from k3prf._runtime.checks import whole_number
from k3prf._runtime.memory import require_memory
from k3prf._runtime.types import Array
from k3prf.kernels import Linear
from k3prf.model._results import K3PRFResults, proxy_moments


@dataclass(frozen=True, eq=False, repr=False)
class Sample:
    r"""A simulated sample and its truth. Rows are paired: fit with ``horizon=0``.

    A process of your own is any object whose ``sample(T, M, seed)`` returns one of
    these, with at least `x`, `y` and `conditional_mean`.

    Attributes
    ----------
    x : ndarray
        The predictors, T × M.
    y : ndarray
        The target :math:`y_{t+h}`.
    conditional_mean : ndarray
        The infeasible best forecast :math:`E_t y_{t+h}`.
    z : ndarray, optional
        The proxies.
    f, g : ndarray, optional
        The relevant and the irrelevant factors.
    loadings, proxy_loadings, beta : ndarray, optional
        :math:`\Phi`, :math:`\Lambda` and :math:`\beta`, with relevant factors first.
    factor_variances : ndarray, optional
        The diagonal of :math:`\Delta_F`.
    kernel : kernel, optional
        The kernel whose features have these factors; by default the linear one.
    scale : float, optional
        The squared length of each column of :math:`\Phi`; by default M. A sample that
        has `loadings` needs none.
    """

    x: Array
    y: Array
    conditional_mean: Array
    z: Array | None = None
    f: Array | None = None
    g: Array | None = None
    loadings: Array | None = None
    proxy_loadings: Array | None = None
    beta: Array | None = None
    factor_variances: Array | None = None
    kernel: Any = None
    scale: float | None = None

    def __repr__(self) -> str:
        return "<Sample: T={}, M={}>".format(*np.shape(self.x))

    def rotations(self, results: K3PRFResults) -> tuple[Array, Array]:
        r"""Return the matrices that map the true factors and slopes to a fit's.

        Factors are identified only up to a rotation. The paper calls these matrices
        :math:`H_f` and :math:`G_\beta`. If the sample's `loadings` are clearly not
        normalized as Assumption 4 asks, the matrices allow for that.

        Parameters
        ----------
        results : K3PRFResults
            A fit on rows of this sample, with its proxies `z`, ``horizon=0``,
            its `kernel` and ``standardize=False``.

        Returns
        -------
        H, G : ndarray
            The factors estimate ``f @ H.T``, and their slopes ``G @ beta[:len(G)]``.
        """
        # Loadings are off for certain if they lie many standard errors from the identity.
        of_loadings, _ = off_the_normalization(self)
        are_off = np.abs(of_loadings).max(initial=0) > 10 / np.sqrt(self.x.shape[1])
        return rotations_of(self, results, renormalized=bool(are_off))


def _own_moments(sample: Sample, f: Array) -> tuple[Array, Array]:
    """Return Φ′Φ / scale and the covariance of the relevant factors, in this sample."""
    k = f.shape[1]
    covariance = np.atleast_2d(np.cov(f.T))
    if sample.loadings is None:
        return np.eye(k), covariance
    loadings = np.asarray(sample.loadings)[:, :k]
    return loadings.T @ loadings / (sample.scale or sample.x.shape[1]), covariance


def off_the_normalization(sample: Sample) -> tuple[Array, Array]:
    """Return how far the loadings' and the factors' moments are from Assumption 4's."""
    if sample.f is None or sample.factor_variances is None:
        return np.zeros(0), np.zeros(0)
    squares, covariance = _own_moments(sample, sample.f)
    sizes = np.sqrt(sample.factor_variances[: len(squares)])
    identity = np.eye(len(squares))
    return (squares - identity).ravel(), (
        covariance / np.outer(sizes, sizes) - identity
    ).ravel()


def rotations_of(
    sample: Sample, results: K3PRFResults, renormalized: bool
) -> tuple[Array, Array]:
    """Return H and G. If `renormalized`, the sample's own moments replace the limits."""
    if sample.f is None or sample.proxy_loadings is None or sample.factor_variances is None:
        raise ValueError(
            "This sample has no true factors, or lacks proxy_loadings or factor_variances. "
            "Give it all three, as FactorDGP and KernelDGP do."
        )
    k, (kernel, a, b) = sample.f.shape[1], proxy_moments(results)
    if kernel != (sample.kernel or Linear()) or len(a) != k:
        raise ValueError(
            "The theorems describe K3PRF(sample.y, sample.x, sample.z, horizon=0, "
            f"kernel={sample.kernel or 'linear'!r}, standardize=False). Pass the results "
            "of that model."
        )
    b /= sample.scale or sample.x.shape[1]
    # Assumption 4 has P = Φ′Φ / M = I and a diagonal Δ. Any others can be rotated to that.
    p, delta = np.eye(k), np.diag(sample.factor_variances[:k])
    if renormalized:
        p, delta = _own_moments(sample, sample.f)
    reach = sample.proxy_loadings[:, :k] @ delta @ p  # Λ Δ P
    # H = A B⁻¹ Λ Δ P, where A and B are the proxies' moments.
    h = a @ np.linalg.solve(b, reach)
    # G = A⁻¹ B (Λ Δ P Δ P Δ Λ′)⁻¹ Λ Δ P Δ
    limit = np.linalg.solve(reach @ delta @ reach.T, reach @ delta)
    return h, np.asarray(np.linalg.solve(a, b @ limit), float)


def require_size(rows: int, columns: int, at_once: int = 1) -> None:
    """Refuse samples that are empty, or too large to draw and fit."""
    size = whole_number(rows, "T", 1) * whole_number(columns, "M", 1)
    what = f"Simulating {rows:,} rows of {columns:,} predictors"
    require_memory(5 * size * at_once, what, "Lower T, M or n_jobs.")
