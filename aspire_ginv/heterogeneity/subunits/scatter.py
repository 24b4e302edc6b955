"""Gaussian coefficients: those of any mode at first, and later of what varies within a subunit's states."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..forward import SufficientStatistics
from .patterns import PatternModel


def gaussian_moments(likelihoods: SufficientStatistics) -> tuple[np.ndarray, np.ndarray]:
    """`(n, g m)` E[z] and `(n, g m, g m)` E[z zᵀ], for independent coefficients of variance 1."""
    grams, overlaps = likelihoods
    uncertainty = np.linalg.inv(grams + np.eye(grams.shape[1], dtype=grams.dtype))
    means = (uncertainty @ overlaps[..., None])[..., 0]
    return means, means[:, :, None] * means[:, None] + uncertainty


class Scatter(NamedTuple):
    """Of a subunit's m modes, the first d span its states. The others' coefficients are standard normal."""

    likelihoods: SufficientStatistics  # of the first, with the others integrated out
    means: np.ndarray  # (n, g m) of the others, given 0 for the first
    slopes: np.ndarray  # (n, g m, g d) of all coefficients in the first
    covariances: np.ndarray  # (n, g m, g m) given the first

    @classmethod
    def of(cls, likelihoods: SufficientStatistics, g: int, d: int) -> Scatter:
        (grams, overlaps), width = likelihoods, likelihoods.overlaps.shape[1]
        own = np.arange(width) % (width // g) < d
        others, covariances = np.flatnonzero(~own), np.zeros_like(grams)
        block = slice(None), others[:, None], others
        covariances[block] = np.linalg.inv(grams[block] + np.eye(len(others), dtype=np.float32))
        means = (covariances @ overlaps[..., None])[..., 0]
        slopes = np.eye(width, dtype=np.float32)[:, own] - covariances @ grams[:, :, own]
        kept = SufficientStatistics(grams[:, own] @ slopes, (overlaps[:, None] @ slopes)[:, 0])
        return cls(kept, means, slopes, covariances)

    def moments(self, model: PatternModel, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `gaussian_moments`."""
        first, second = model.moments(self.likelihoods, seeds)
        spread = self.slopes @ (second - first[:, :, None] * first[:, None]) @ self.slopes.swapaxes(1, 2)
        means = self.means + (self.slopes @ first[..., None])[..., 0]
        return means, means[:, :, None] * means[:, None] + spread + self.covariances
