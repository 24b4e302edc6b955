"""The distance between Gram matrices, which forgets rotations and mirrors alike."""

from __future__ import annotations

import numpy as np

from .covariance import CovarianceMetric


class GramMetric(CovarianceMetric):
    """`‖XXᵀ - YYᵀ‖²`, as `‖XᵀX‖² + ‖YᵀY‖² - 2 ‖XᵀY‖²`: no atoms x atoms matrix is formed."""

    def __init__(self, points: np.ndarray) -> None:
        super().__init__(points, np.square(points.swapaxes(1, 2) @ points).sum(axis=(1, 2)))

    def overlap(self, covariances: np.ndarray) -> np.ndarray:
        return np.einsum("rijc,rijc->rc", covariances, covariances)
