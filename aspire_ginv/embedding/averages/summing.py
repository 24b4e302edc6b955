"""AlignedSums of turned images, and the CTF-corrected averages that they give."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.fft

from ...images.frame import frequency_radii, from_rings, ring_means, to_images
from ...runtime.nufft import nufft
from .preparing import Aperture, Weighted

_LEAST_TRANSFER = 0.02  # of CTF², below which a frequency is not boosted further


class Share(NamedTuple):
    """What some images add to one set."""

    number: int
    size: int
    image: np.ndarray  # (size, size)
    power: np.ndarray  # (size // 2 + 1,) in each ring, inside the mask
    transfer: np.ndarray  # likewise, of CTF²


def turned_sum(spectra: np.ndarray, angles_rad: np.ndarray, mirrored: np.ndarray) -> np.ndarray:
    """`(size, size)` sum of images, each after its `steerable.turn`, from their unitary `rfft2`."""
    size = spectra.shape[1]
    y, x = np.nonzero(frequency_radii(size) < size / 2)
    points = 2 * np.pi * (x / size + 1j * np.fft.fftfreq(size)[y])
    about_centre = np.exp(1j * (size // 2) * (points.real + points.imag))
    twice = np.where(x == 0, 1, 2)  # for the other half plane
    factors = (about_centre * twice / size).astype(np.complex64)
    turned = np.where(mirrored[:, None], points.conj(), points) * np.exp(1j * angles_rad)[:, None]
    along_y, along_x = (part.astype(np.float32).ravel() for part in (turned.imag, turned.real))
    values = (spectra[:, y, x] * factors).ravel()
    return nufft(1, (along_y, along_x), values, (size, size), eps=1e-3, nthreads=1).real


class AlignedSums:
    """Running sums of several sets of aligned images."""

    def __init__(self, aperture: Aperture, count: int) -> None:
        size = aperture.frame.size_px
        self._mask, self._sizes = aperture.mask(), np.zeros(count)
        self._images = np.zeros((count, size, size))
        self._powers, self._transfers = np.zeros((2, count, size // 2 + 1))

    def measure(
        self, weighted: Weighted, sets: np.ndarray, angles_rad: np.ndarray, mirrored: np.ndarray
    ) -> list[Share]:
        """What these images add to each of their `(n,)` sets. It changes nothing, so threads may call it."""
        powers = _ring_power(to_images(weighted.spectra) * self._mask)
        return [
            Share(
                number,
                own.sum(),
                turned_sum(weighted.spectra[own], angles_rad[own], mirrored[own]),
                powers[own].sum(axis=0),
                weighted.transfers[own].sum(axis=0),
            )
            for number in np.unique(sets)
            for own in [sets == number]
        ]

    def add(self, measured: list[Share]) -> None:
        for number, *parts in measured:
            for total, part in zip((self._sizes, self._images, self._powers, self._transfers), parts):
                total[number] += part

    def averages(self, one_filter: bool) -> np.ndarray:
        """`(count, size, size)` float32, masked. Wiener filters come from the scatter about each average.

        With `one_filter`, every set is filtered alike, so that they differ only as their particles do.
        """
        sizes = self._sizes[:, None].clip(1)
        means, transfers = self._images / sizes[:, :, None], self._transfers / sizes
        kept = _ring_power(means * self._mask)
        scatter = (self._powers - sizes * kept).sum(axis=0) / max((sizes - 1).sum(), 1)
        noise = scatter / transfers.mean(axis=0).clip(1e-9) * transfers / sizes
        if one_filter:
            kept, noise = kept.mean(axis=0, keepdims=True), noise.mean(axis=0, keepdims=True)
        gains = np.clip(1 - _blur_rings(noise / kept.clip(1e-30)), 0, 1)
        # The mean transfer tames the zeros of a set's own CTFs.
        blended = gains * transfers + (1 - gains) * transfers.mean(axis=0)
        filters = [from_rings(row, len(self._mask)) for row in gains / blended.clip(_LEAST_TRANSFER)]
        return (to_images(scipy.fft.rfft2(means, norm="ortho") * filters) * self._mask).astype(np.float32)


def _ring_power(images: np.ndarray) -> np.ndarray:
    return ring_means(np.abs(scipy.fft.rfft2(images, norm="ortho")) ** 2)


def _blur_rings(shares: np.ndarray) -> np.ndarray:
    """A filter that jumps from ring to ring would ring in the image."""
    padded = np.pad(shares.clip(0, 1.5), ((0, 0), (1, 1)), "edge")
    return (padded[:, :-2] + 2 * padded[:, 1:-1] + padded[:, 2:]) / 4
