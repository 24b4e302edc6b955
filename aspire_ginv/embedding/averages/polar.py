"""Fourier transforms on rings, where a turn, a shift and a CTF are each a product."""

from __future__ import annotations

import numpy as np
import scipy.fft

from ...runtime.nufft import nufft

_MOST_RINGS = 32  # spokes grow with the rings, so a match costs their square


class PolarGrid:
    """Rings of frequency for what lies within `diameter_px` of `size_px` images, a cycle in that width apart.

    *Samples* are `(n, spokes, rings)` over half a circle. *Coefficients* are
    `(frequencies, n, rings)`, and turn as `kernels.steerable` says.

    Attributes:
        radii: `(rings,)` in cycles per pixel.
        kept: `(frequencies, 1, rings)` flags. The other coefficients are 0.
    """

    def __init__(self, size_px: int, diameter_px: float) -> None:
        count = int(np.clip(0.45 * diameter_px, 2, _MOST_RINGS))
        self.size_px, self.radii = size_px, np.arange(1, count + 1) / diameter_px
        self.spokes = scipy.fft.next_fast_len(int(np.pi * count) + 2, real=True)
        # Nothing within the diameter varies faster round a ring than this.
        self.kept = np.arange(self.spokes + 1)[:, None, None] <= np.pi * np.arange(1, count + 1)
        points = 2 * np.pi * np.outer(np.exp(1j * np.pi * np.arange(self.spokes) / self.spokes), self.radii)
        self._xy = np.array([points.real.ravel(), points.imag.ravel()], np.float32)

    def sample(self, images: np.ndarray) -> np.ndarray:
        points, shape = (self._xy[1], self._xy[0]), images.shape[1:]
        values = nufft(2, points, images.astype(np.complex64), shape, eps=1e-3, upsampfac=1.25, nthreads=1)
        return values.reshape(len(images), self.spokes, -1) / np.float32(self.size_px)

    def ramps(self, shifts_px: np.ndarray) -> np.ndarray:
        """The factors on samples that move their images' content by `(n, 2)` (x, y)."""
        phases = -shifts_px.astype(np.float32) @ self._xy
        ramps = np.empty(phases.shape, np.complex64)
        ramps.real, ramps.imag = np.cos(phases), np.sin(phases)
        return ramps.reshape(len(phases), self.spokes, -1)

    def to_coefficients(self, samples: np.ndarray) -> np.ndarray:
        # The Hartley transform is real, and the other half of its circle comes free.
        circle = np.concatenate([samples.real + samples.imag, samples.real - samples.imag], axis=1)
        return scipy.fft.rfft(circle.swapaxes(0, 1), axis=0, norm="ortho") * self.kept

    def to_samples(self, coefficients: np.ndarray) -> np.ndarray:
        first, second = np.split(
            scipy.fft.irfft(coefficients.swapaxes(0, 1), axis=1, norm="ortho"), 2, axis=1
        )
        samples = np.empty(first.shape, np.complex64)
        samples.real, samples.imag = (first + second) / 2, (first - second) / 2
        return samples

    def smooth(self, values: np.ndarray) -> np.ndarray:
        """`(frequencies, 1, rings)` values averaged with the next frequencies'. Frequency 0 keeps its own."""
        both = np.pad(np.array([values * self.kept, self.kept])[:, 1:], ((0, 0), (1, 1), (0, 0), (0, 0)))
        total, weight = both[:, :-2] + 2 * both[:, 1:-1] + both[:, 2:]
        return np.concatenate([values[:1], total / weight.clip(1)]) * self.kept

    def ring_levels(self, values: np.ndarray) -> np.ndarray:
        """`(rings,)` means over the lower frequencies of each ring, which fill the whole diameter."""
        inner = self.kept[::2, 0]
        return (values[: len(inner), 0] * inner).sum(axis=0) / inner.sum(axis=0, dtype=np.float32)
