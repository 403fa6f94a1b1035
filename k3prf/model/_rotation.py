"""Rotations of the factors that leave the fitted values alone."""

import numpy as np

from k3prf._runtime.types import Array


def orthonormal(factors: Array, slopes: Array) -> Array:
    """Return the rotation to uncorrelated unit factors, each with a positive slope."""
    # With JF / √T = QR, the factors F R⁻¹ have unit covariance, and the slopes R β.
    _, r = np.linalg.qr((factors - factors.mean(axis=0)) / np.sqrt(len(factors)))
    return np.linalg.inv(r) * np.where(r @ slopes < 0, -1, 1)


def onto(factors: Array, reference: Array) -> Array:
    """Return the rotation that brings the factors closest to `reference`."""
    # Regress the reference G on the factors: with JF = QR, the slopes are R⁻¹ Q′JG.
    q, r = np.linalg.qr(factors - factors.mean(axis=0))
    centred = reference - reference.mean(axis=0)
    overlap = q.T @ centred
    size = np.linalg.norm(centred, axis=0)
    # A singular value near zero is a direction of the reference that no factor has.
    if not size.all() or np.linalg.svd(overlap / size, compute_uv=False).min() < 1e-10:
        raise ValueError(
            "The reference factors are constant, collinear or unrelated to the "
            "estimated ones, so no invertible rotation leads to them. Give factors "
            "that vary independently."
        )
    return np.linalg.solve(r, overlap)


def of_coefficients(factors: Array, rotation: Array, centre: Array) -> Array:
    """Return the matrix that turns the constant and the slopes into the rotated ones."""
    # a + Fβ = (a + mean β - centre H⁻¹β) + ((F - mean) H + centre) H⁻¹β
    matrix = np.eye(1 + len(rotation))
    matrix[1:, 1:] = np.linalg.inv(rotation)
    matrix[0, 1:] = factors.mean(axis=0) - centre @ matrix[1:, 1:]
    return matrix


def rotate(
    factors: Array, params: Array, rotation: Array, centre: Array
) -> tuple[Array, Array]:
    """Return the rotated factors, with mean `centre`, and their coefficients."""
    rotated = (factors - factors.mean(axis=0)) @ rotation + centre
    return rotated, of_coefficients(factors, rotation, centre) @ params
