"""An image's PCA components as a function of where the particle is taken to be."""

from __future__ import annotations

import numpy as np
import scipy.fft

from ..kernels.basis import Basis
from ..kernels.steerable import as_real
from .frame import frequency_radii
from .pca import Pca

_KEPT_POWER = 0.98


class OffsetScan:
    """Components at every whole-pixel offset within `reach_px` along both axes.

    A component moved over that range spans few dimensions, the *modes*, so one matrix product
    gives them all for the cost of a few dozen offsets.

    Attributes:
        axis_px: `(side,)` the offsets along either axis.
        modes: `(m, side²)` each mode's share in each offset, x running fastest.
    """

    def __init__(self, pca: Pca, basis: Basis, reach_px: float) -> None:
        size, whole = basis.size_px, int(np.ceil(reach_px))
        self.axis_px = np.arange(-whole, whole + 1.0)
        units = np.eye(2 * len(pca.frequencies), dtype=np.float32).view(np.complex64)
        spectra = scipy.fft.rfft2(basis.synthesize(pca.restore(units)), norm="ortho")
        power = np.tensordot(np.repeat(pca.gains**2, 2), np.abs(spectra) ** 2, 1)
        radii = frequency_radii(size)
        by_radius = np.cumsum(np.bincount(radii.astype(int).ravel(), power.ravel()))
        y, x = np.nonzero(radii < min(size / 2, np.searchsorted(by_radius, _KEPT_POWER * by_radius[-1]) + 1))
        self._samples = y * radii.shape[1] + x
        twice = np.where(x == 0, 1, 2)  # for the half plane that rfft2 leaves out
        self._spectra = spectra[:, y, x] * (twice / np.sqrt(pca.noise_variance)).astype(np.float32)

        along_y, along_x = np.outer(np.fft.fftfreq(size)[y], self.axis_px), np.outer(x / size, self.axis_px)
        phases = np.exp(-2j * np.pi * along_y)[:, :, None] * np.exp(-2j * np.pi * along_x)[:, None, :]
        phases = phases.reshape(len(x), -1)
        weighted = (phases.T * np.sqrt(power[y, x])).copy().view(float)
        values, vectors = np.linalg.eigh(weighted @ weighted.T)
        self.modes = vectors[:, np.cumsum(values) > 3e-4 * values.sum()].T.astype(np.float32)
        self._phases = (self.modes @ phases.conj().T).astype(np.complex64)

    def project(self, spectra: np.ndarray) -> np.ndarray:
        """Whitened spectra to `(n, m, 2q)`. Summed over m with `modes[:, offset]`, these are the real and
        imaginary parts of the components, in units of the noise, of a particle at that offset."""
        samples = spectra.reshape(len(spectra), -1).take(self._samples, axis=1)
        out = np.empty((len(spectra), len(self.modes), len(self._spectra)), np.float32)
        templates = as_real(self._spectra).T
        for mode, phases in enumerate(self._phases):
            np.matmul(as_real(samples * phases), templates, out=out[:, mode])
        return out
