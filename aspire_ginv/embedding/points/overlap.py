"""The greatest overlap `max_R <X, Y R>` of two point sets, from their d x d covariance `XᵀY`.

Covariances come as `(rows, d, d, columns)`, so that the compiled loop runs along memory.
"""

from __future__ import annotations

import math

import numpy as np

from ...runtime.jit import compiled

_NEWTON_STEPS = 6  # a fixed count, so that the loop over pairs has no branch


def greatest_overlap(covariances: np.ndarray, mirrors: bool) -> np.ndarray:
    """`(rows, columns)` maxima over SO(d), or over O(d) with `mirrors`."""
    matrices = np.moveaxis(covariances, 3, 1)
    if covariances.shape[1] != 3:
        return _sum(signed_singular_values(matrices), mirrors)
    overlap = _quartic_roots(covariances, mirrors)
    inexact = overlap < 0
    if inexact.any():
        overlap[inexact] = _sum(signed_singular_values(matrices[inexact]), mirrors)
    return overlap


def signed_singular_values(matrices: np.ndarray) -> np.ndarray:
    """`(..., d)` singular values of `(..., d, d)`, largest first, the last signed by the determinant."""
    if matrices.shape[-1] == 2:
        (a, b), (c, d) = np.moveaxis(matrices, (-2, -1), (0, 1))
        turned, flipped = np.hypot(a + d, b - c), np.hypot(a - d, b + c)
        return np.stack([turned + flipped, turned - flipped], axis=-1) / 2
    values = np.linalg.svd(matrices, compute_uv=False)
    values[..., -1] *= np.linalg.slogdet(matrices)[0]
    return values


def _sum(signed_values: np.ndarray, mirrors: bool) -> np.ndarray:
    return (np.abs(signed_values) if mirrors else signed_values).sum(axis=-1)


@compiled
def _quartic_roots(covariances: np.ndarray, mirrors: bool) -> np.ndarray:
    """The sum of three signed singular values, with no SVD; -1 where it cannot be had accurately.

    The sum is the largest root of the quaternion polynomial (x² - ‖M‖²)² - 8 det(M) x - 4 ‖cof M‖².
    That root is multiple, and so ill-conditioned, for collinear sets and some mirrored pairs.
    """
    rows, _, _, columns = covariances.shape
    roots = np.empty((rows, columns))
    square, cofactor, determinant = np.empty(columns), np.empty(columns), np.empty(columns)
    for row in range(rows):
        m, x = covariances[row], roots[row]
        for j in range(columns):
            a, b, c = m[0, 0, j], m[0, 1, j], m[0, 2, j]
            d, e, f = m[1, 0, j], m[1, 1, j], m[1, 2, j]
            g, h, i = m[2, 0, j], m[2, 1, j], m[2, 2, j]
            p, q, r = e * i - f * h, f * g - d * i, d * h - e * g
            signed = a * p + b * q + c * r
            determinant[j] = abs(signed) if mirrors else signed
            square[j] = a * a + b * b + c * c + d * d + e * e + f * f + g * g + h * h + i * i
            cofactor[j] = (
                (p * p + q * q + r * r)
                + ((c * h - b * i) ** 2 + (a * i - c * g) ** 2 + (b * g - a * h) ** 2)
                + ((b * f - c * e) ** 2 + (c * d - a * f) ** 2 + (a * e - b * d) ** 2)
            )
        for j in range(columns):
            # An upper bound, from which Newton's method falls straight to the largest root.
            x[j] = math.sqrt(square[j] + 2 * math.sqrt(3 * cofactor[j]))
        for _ in range(_NEWTON_STEPS):
            for j in range(columns):
                excess = x[j] * x[j] - square[j]
                value = excess * excess - 8 * determinant[j] * x[j] - 4 * cofactor[j]
                x[j] -= value / (4 * x[j] * excess - 8 * determinant[j])
        for j in range(columns):
            excess = x[j] * x[j] - square[j]
            value = excess * excess - 8 * determinant[j] * x[j] - 4 * cofactor[j]
            slope = 4 * x[j] * excess - 8 * determinant[j]
            accurate = (slope > 1e-2 * x[j] ** 3) & (abs(value) < 1e-14 * slope * x[j])
            x[j] = x[j] if accurate else -1.0
    return roots
