"""An image's PCA components as a function of where the particle is taken to be."""

from __future__ import annotations

import numpy as np
import scipy.fft

from ..kernels.basis import Basis
from .pca import Pca

_LOST_POWER = 0.02  # share in the outer rings, which the scan leaves out for speed; the noise hides it
_LOST_TO_MODES = 1e-3  # share that the scan loses by keeping few modes of the offsets, likewise
_MOST_CARE = 10  # clean images lose up to this many times less, which bounds their time
_PARITIES = range(4)  # bit 0 is set for a function that is odd in x, and bit 1 for one that is odd in y


class OffsetScan:
    """Components at every offset of a square grid, whose `(side,)` axis is in units of the box.

    A component moved over the grid spans few dimensions, the *modes*, so a matrix product gives them all
    for the cost of a few dozen offsets. Components and modes are each even or odd in x and in y, so a
    pair of them meets only one of the image's four parts, which saves three quarters of that again.

    Attributes:
        modes: `(m, side²)` each mode's share in each offset, x running fastest.
        order: `(2q,)` the places in `steerable.as_real` of the components that `project` gives.
    """

    def __init__(self, pca: Pca, basis: Basis, axis: np.ndarray) -> None:
        # Where the PCA pretends to more noise than there is, nothing hides the scan's own errors.
        self._care = min(pca.noise_variance, _MOST_CARE)
        odd, imaginary = np.repeat(pca.frequencies % 2, 2), np.tile([0, 1], len(pca.frequencies))
        parities = (odd ^ imaginary) + 2 * imaginary
        self.order = np.argsort(parities, kind="stable")
        parities = parities[self.order]
        templates, power = self._choose_frequencies(pca, basis, parities)
        modes, shares = zip(*(self._find_modes(axis, power, parity) for parity in _PARITIES))
        self.modes = np.concatenate(modes)
        self._tables = []
        for moving, start in zip(_PARITIES, np.cumsum([0, *map(len, modes)])):
            for own in _PARITIES:
                # cos(x - d) = cos x cos d + sin x sin d, and sin(x - d) = sin x cos d - cos x sin d.
                sign = (-1) ** (own & moving).bit_count()
                columns = slice(*np.searchsorted(parities, [own, own + 1]))
                table = sign * shares[moving][:, :, None] * templates[columns].T[:, None, :]
                self._tables.append((own ^ moving, slice(start, start + len(modes[moving])), columns, table))

    def _choose_frequencies(
        self, pca: Pca, basis: Basis, parities: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Keep those that hold the signal. Returns the `(2q, k)` components there, and their `(k,)` power."""
        images = pca.images(basis, masked=True)[self.order]
        half = (basis.size_px + 1) // 2
        self._y, self._x = np.indices((half, half)).reshape(2, -1)
        templates = self._split(scipy.fft.rfft2(images, norm="ortho"))[parities, np.arange(len(parities))]
        copies = np.where(self._x > 0, 2, 1) * np.where(self._y > 0, 2, 1)  # in the other quadrants
        power = np.repeat(pca.gains**2 * np.sqrt(1 + pca.signal), 2)[self.order] @ templates**2 * copies
        rings = np.hypot(self._x, self._y).astype(int)
        within = np.cumsum(np.bincount(rings, power))
        kept = rings <= min(half - 1, np.searchsorted(within, (1 - _LOST_POWER / self._care) * within[-1]))
        self._y, self._x = self._y[kept], self._x[kept]
        return (templates * copies / np.sqrt(pca.noise_variance))[:, kept].astype(np.float32), power[kept]

    def _find_modes(self, axis: np.ndarray, power: np.ndarray, parity: int) -> tuple[np.ndarray, np.ndarray]:
        """The `(m, side²)` modes of one parity, and the `(k, m)` share of each frequency in them."""
        along_x = (np.sin if parity & 1 else np.cos)(2 * np.pi * np.outer(self._x, axis))
        along_y = (np.sin if parity & 2 else np.cos)(2 * np.pi * np.outer(self._y, axis))
        waves = (along_y[:, :, None] * along_x[:, None, :]).reshape(len(power), -1)
        # One quadrant of the offsets tells the rest.
        copies = np.sign(axis[axis >= 0]) + 1
        quadrant = waves[:, np.outer(axis >= 0, axis >= 0).ravel()] * np.sqrt(
            np.outer(copies, copies).ravel()
        )
        values, vectors = np.linalg.eigh((quadrant.T * power) @ quadrant)
        kept = np.cumsum(values) > _LOST_TO_MODES / self._care * values.sum()
        shares = quadrant @ vectors[:, kept]
        return ((shares.T * power) @ waves / values[kept, None]).astype(np.float32), shares.astype(np.float32)

    def _split(self, spectra: np.ndarray) -> np.ndarray:
        """`(4, n, k)` sums of the images with a cosine or sine in x and in y, about the centre, by parity."""
        n, size, width = spectra.shape
        flat, parts = spectra.reshape(n, -1), []
        for y in (self._y, -self._y):
            centre = 0.5 * np.exp(2j * np.pi * (self._x + y) * (size // 2) / size)
            parts.append(flat.take(y % size * width + self._x, axis=1) * centre.astype(np.complex64))
        total, difference = parts[1] + parts[0], parts[1] - parts[0]
        return np.stack([total.real, -total.imag, difference.imag, difference.real])

    def project(self, spectra: np.ndarray) -> np.ndarray:
        """Whitened spectra, of the basis's size or more, to `(n, m, 2q)`.

        Summed over m with `modes[:, offset]`, these are the real and imaginary parts of the components, in
        units of the noise, of a particle at that offset.
        """
        n, parts = len(spectra), self._split(spectra)
        out = np.empty((n, len(self.modes), len(self.order)), np.float32)
        for parity, modes, columns, table in self._tables:
            out[:, modes, columns] = (parts[parity] @ table.reshape(len(table), -1)).reshape(
                n, *table.shape[1:]
            )
        return out
