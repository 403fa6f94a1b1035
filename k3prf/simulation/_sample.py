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
        The squared length of each column of :math:`\Phi`; by default M.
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
        :math:`H_f` and :math:`G_\beta`.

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
        if self.f is None or self.proxy_loadings is None or self.factor_variances is None:
            raise ValueError("This sample has no true factors; use FactorDGP or KernelDGP.")
        k, (kernel, a, b) = self.f.shape[1], proxy_moments(results)
        if kernel != (self.kernel or Linear()) or len(a) != k:
            raise ValueError(
                "The theorems describe K3PRF(sample.y, sample.x, sample.z, horizon=0, "
                f"kernel={self.kernel or 'linear'!r}, standardize=False). Pass the results "
                "of that model."
            )
        b /= self.scale or self.x.shape[1]
        loadings = self.proxy_loadings[:, :k]  # Λ, on the relevant factors
        delta = self.factor_variances[:k]  # the diagonal of Δ
        # H = A B⁻¹ Λ Δ, where A and B are the proxies' moments.
        h = a @ np.linalg.solve(b, loadings * delta)
        # G = A⁻¹ B (Λ Δ³ Λ′)⁻¹ Λ Δ²
        limit = np.linalg.solve(loadings * delta**3 @ loadings.T, loadings * delta**2)
        g = np.linalg.solve(a, b @ limit)
        return h, np.asarray(g, float)


def require_size(rows: int, columns: int, at_once: int = 1) -> None:
    """Refuse samples that are empty, or too large to draw and fit."""
    size = whole_number(rows, "T", 1) * whole_number(columns, "M", 1)
    what = f"Simulating {rows:,} rows of {columns:,} predictors"
    require_memory(5 * size * at_once, what, "Lower T, M or n_jobs.")
