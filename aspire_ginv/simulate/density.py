"""The map of a set of atoms."""

from __future__ import annotations

import numpy as np

from ..runtime.threads import spans


def gaussian_density(atoms_px: np.ndarray, sigma_px: float, grid_px: int) -> np.ndarray:
    """`(z, y, x)` float32 sum of unit-mass Gaussians, band-limited so that a coarse grid does not alias."""
    k = np.fft.rfftfreq(grid_px)
    density = np.zeros((grid_px**2, grid_px), np.float32)
    for span in spans(len(atoms_px), max(1, 2**22 // grid_px**2)):
        phase = np.multiply.outer(atoms_px[span].T + grid_px // 2, -2j * np.pi * k)
        x, y, z = np.fft.irfft(np.exp(phase - 2 * (np.pi * sigma_px * k) ** 2), grid_px).astype(np.float32)
        density += (z[:, :, None] * y[:, None, :]).reshape(len(x), -1).T @ x
    return density.reshape(grid_px, grid_px, grid_px)
