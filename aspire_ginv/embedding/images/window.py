"""A round mask as it acts on Fourier–Bessel coefficients: one small real matrix for each frequency.

`pca.fit_pca` folds these into its components, so that masking an image costs nothing.
"""

from __future__ import annotations

import numpy as np

from ...images.masking import particle_mask
from ..kernels.basis import Basis
from ..kernels.steerable import frequency_blocks, frequency_starts

CoefficientMask = list[np.ndarray]  # by frequency: masked coefficients are `coefficients @ matrix`

_MARGIN = 0.03  # of the box: so near the mask, the outside is still the particle's own
_OUTSIDE = 0.1  # a function with less of its energy under the mask lies outside it
_SHRINKAGE = 10  # images' worth of ridge, so that a small sample does not overfit the inside


def disc_window(basis: Basis, radius_px: float) -> CoefficientMask:
    """What `particle_mask` does."""
    frequencies = basis.frequencies
    radial = np.arange(len(frequencies)) - frequency_starts(frequencies)[frequencies]
    # A round mask mixes no frequencies, so one image carries a function of each.
    probes = basis.synthesize((radial == np.arange(radial.max() + 1)[:, None]).astype(np.complex64))
    masked = basis.expand(probes * particle_mask(basis.size_px, radius_px)).real.astype(float)
    squares = (masked[: block.stop - block.start, block] for block in frequency_blocks(frequencies))
    return [(square + square.T) / 2 for square in squares]


def complement(window: CoefficientMask) -> CoefficientMask:
    return [np.eye(len(matrix)) - matrix for matrix in window]


def window_among_neighbours(
    basis: Basis, radius_px: float, scatters: list[np.ndarray], n: int
) -> CoefficientMask:
    """`disc_window`, after taking from the image whatever its outside predicts.

    The CTF spreads a neighbour's fringes over the particle, where no mask can reach them. `scatters` are
    the `pca.second_moments` of `n` images about their mean.
    """
    wider = disc_window(basis, radius_px + _MARGIN * basis.size_px)
    window = []
    for disc, around, scatter in zip(disc_window(basis, radius_px), wider, scatters):
        shares, functions = np.linalg.eigh(around)
        outside = functions[:, shares < _OUTSIDE]
        among = outside.T @ scatter @ outside
        among += np.eye(len(among)) * (np.trace(among) * _SHRINKAGE / n / max(1, len(among)) + 1e-9)
        window.append(disc - outside @ np.linalg.solve(among, outside.T @ scatter @ disc))
    return window
