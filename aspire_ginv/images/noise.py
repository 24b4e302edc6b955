"""The noise spectrum, from the corners of the box, where the particle is not."""

from __future__ import annotations

import numpy as np
import scipy.fft

from ..runtime.threads import spans, thread_map
from .frame import from_rings, ring_means, to_images

_SHARPENINGS = 4
_FLOOR = 0.01  # of the image's variance: noise-free images count as having an SNR of 100


def whitening_filter(spectra: np.ndarray) -> np.ndarray:
    """`(size, size // 2 + 1)` radial filter that gives the noise of `frame.read_spectra` variance 1."""
    size = spectra.shape[1]
    axis = np.arange(size) - size // 2
    radius = np.hypot(axis[:, None], axis) / (size / 2)
    mask = np.sin(np.pi / 2 * np.clip((radius - 0.9) / 0.2, 0, 1)).astype(np.float32) ** 2
    mask /= np.linalg.norm(mask)

    def ring_powers(span: slice) -> np.ndarray:
        corners = to_images(spectra[span]) * mask
        corners -= np.tensordot(corners, mask, 2)[:, None, None] * mask  # the background's level
        return ring_means(np.abs(scipy.fft.rfft2(corners)) ** 2)

    powers = np.concatenate(list(thread_map(ring_powers, spans(len(spectra), 128))))
    powers /= ring_means(1 - np.abs(scipy.fft.rfft2(mask**2)) ** 2).clip(1e-3)  # what white noise would give
    powers[:, 0] = powers[:, 1]
    # Ice and carbon edges reach into the corners, but they are not the noise.
    coarse = powers[:, : max(3, size // 12)].mean(axis=1)
    usual = coarse <= 5 * np.median(coarse)
    spectrum = _without_leakage(powers[usual].mean(axis=0, dtype=float).clip(_FLOOR), mask)
    return from_rings(spectrum.clip(_FLOOR) ** -0.5, size)


def _without_leakage(measured: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The mask blurs the spectrum. A few rounds of multiplicative correction undo most of that."""
    overlap = scipy.fft.irfft2(np.abs(scipy.fft.rfft2(mask)) ** 2, mask.shape)
    spectrum = measured.copy()
    for _ in range(_SHARPENINGS):
        covariance = scipy.fft.irfft2(from_rings(spectrum, len(mask)), mask.shape)
        spectrum *= measured / ring_means(scipy.fft.rfft2(covariance * overlap).real)
    return spectrum
