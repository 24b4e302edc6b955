"""Roots and inverses of symmetric matrices that rounding, or a want of data, has left not quite positive."""

from __future__ import annotations

import numpy as np

_LEAST = 1e-10  # of the largest eigenvalue, once the diagonal is 1


def root(matrices: np.ndarray) -> np.ndarray:
    """`(…, m, m)` invertible R with `R Rᵀ` equal to each: Cholesky's factor, where there is one."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        scales, values, vectors = _floored(matrices)
        return scales * vectors * np.sqrt(values)


def inverse(matrices: np.ndarray) -> np.ndarray:
    """`(…, m, m)` which is positive, and very large where nothing is known."""
    scales, values, vectors = _floored(matrices)
    half = vectors / (scales * np.sqrt(values))
    return half @ half.swapaxes(-1, -2)


def relative_eigh(part: np.ndarray, whole: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`(m,)` rising λ and `(m, m)` columns v, with `part v = λ whole v` and `vᵀ whole v = 1`."""
    whitening = np.linalg.inv(root(whole))
    values, vectors = np.linalg.eigh(whitening @ part @ whitening.T)
    return values, whitening.T @ vectors


def _floored(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`(…, m, 1)` roots of the diagonal; and with those divided out, `(…, 1, m)` eigenvalues, and vectors."""
    diagonal = np.abs(np.einsum("...kk->...k", matrices).astype(float))
    scales = np.sqrt(np.maximum(diagonal, _LEAST**2 * diagonal.max(axis=-1, keepdims=True) + 1e-60))[
        ..., None
    ]
    values, vectors = np.linalg.eigh(matrices / (scales * scales.swapaxes(-1, -2)))
    return scales, np.maximum(np.abs(values), _LEAST * values[..., -1:].clip(1))[..., None, :], vectors
