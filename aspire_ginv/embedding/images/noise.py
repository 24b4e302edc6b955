"""The noise spectrum, from wherever the box is quietest."""

from __future__ import annotations

import numpy as np
import scipy.fft

from ...images.extent import Extent
from ...images.frame import from_rings, ring_means, to_images
from ...images.masking import soft_disc
from ...runtime.threads import spans, thread_map

_SHARPENINGS = 4  # a few undo most of the mask's blur, and more would sharpen the noise too
_CROWDED_SAMPLE = 1000  # images; fewer than for the corners, as two more zones are measured
_FLOOR = 0.01  # of the image's variance: noise-free images count as having an SNR of 100


def whitening_filter(spectra: np.ndarray, rows: np.ndarray, extent: Extent) -> np.ndarray:
    """`(size, size // 2 + 1)` radial filter that gives the noise of `frame.read_spectra` variance 1.

    The corners hold noise alone, unless neighbours lie there. Then each frequency is taken where it is
    weakest: in the corners, in the gap round the particle, or within the particle, less the mean image.
    """
    size, radius = spectra.shape[1], extent.radius_px
    corners = _with_norm_one(1 - soft_disc(size, 0.45 * size, 0.1 * size))
    spectrum = _without_leakage(_zone_spectrum(spectra, rows, corners, 0), corners)
    if extent.crowded:
        edge, few = 0.06 * size, rows[:_CROWDED_SAMPLE]
        within, mean = soft_disc(size, max(radius - edge, edge), edge), spectra[few].mean(axis=0)
        for zone in (within, soft_disc(size, max(radius, 2 * edge) + edge, edge) - within):
            spectrum = np.minimum(spectrum, _zone_spectrum(spectra, few, _with_norm_one(zone), mean))
    return from_rings(spectrum.clip(_FLOOR) ** -0.5, size)


def _with_norm_one(zone: np.ndarray) -> np.ndarray:
    return zone / np.linalg.norm(zone)


def _zone_spectrum(
    spectra: np.ndarray, rows: np.ndarray, zone: np.ndarray, mean: np.ndarray | float
) -> np.ndarray:
    """`(size // 2 + 1,)` power in each ring, of these rows less `mean` under a mask of norm 1."""
    axis = np.arange(len(zone), dtype=np.float32) - len(zone) // 2
    # The zone's own plane comes off, so that it does not matter where the background was fitted.
    planes = np.linalg.qr(np.stack([zone, zone * axis, zone * axis[:, None]]).reshape(3, -1).T)[0]

    def ring_powers(span: slice) -> np.ndarray:
        seen = to_images(spectra[rows[span]] - mean) * zone
        seen -= (seen.reshape(len(seen), -1) @ planes @ planes.T).reshape(seen.shape)
        return ring_means(np.abs(scipy.fft.rfft2(seen)) ** 2)

    powers = np.concatenate(list(thread_map(ring_powers, spans(len(rows), 128))))
    lost = (np.abs(scipy.fft.rfft2(zone * planes.T.reshape(3, *zone.shape))) ** 2).sum(axis=0)
    powers /= ring_means(1 - lost).clip(1e-3)  # what white noise would give
    powers[:, 0] = powers[:, 1]
    # Ice and carbon edges reach into some images, but they are not the noise.
    coarse = powers[:, : max(3, len(zone) // 12)].mean(axis=1)
    return powers[coarse <= 5 * np.median(coarse)].mean(axis=0, dtype=float).clip(_FLOOR)


def _without_leakage(measured: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The mask blurs the spectrum. A few rounds of multiplicative correction undo most of that."""
    overlap = scipy.fft.irfft2(np.abs(scipy.fft.rfft2(mask)) ** 2, mask.shape)
    spectrum = measured.copy()
    for _ in range(_SHARPENINGS):
        covariance = scipy.fft.irfft2(from_rings(spectrum, len(mask)), mask.shape)
        spectrum *= measured / ring_means(scipy.fft.rfft2(covariance * overlap).real)
    return spectrum
