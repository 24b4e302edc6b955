"""The best rotation between pairs of images, by FFT, in double precision."""

from __future__ import annotations

import numpy as np
import scipy.fft

from .steerable import frequency_starts


def best_rotations(a: np.ndarray, b: np.ndarray, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `(n,)` angles (radians) that turn each row of `b` onto that of `a`, and the correlations there."""
    spectra = np.add.reduceat(a.conj().astype(complex) * b, frequency_starts(frequencies)[:-1], axis=1)
    ells = np.arange(spectra.shape[1])
    count = scipy.fft.next_fast_len(16 * len(ells), real=True)
    step = 2 * np.pi / count
    # But for a constant, this is twice the correlation on the grid.
    angles = step * scipy.fft.irfft(spectra.conj(), count).argmax(axis=1)
    for _ in range(4):  # Newton steps, below the grid
        terms = spectra * np.exp(-1j * np.outer(angles, ells))
        bend = np.maximum(terms.real @ ells**2, np.finfo(float).eps * np.abs(terms).sum(axis=1) + 1e-300)
        angles += np.clip(terms.imag @ ells / bend, -step, step)
    return angles, (spectra * np.exp(-1j * np.outer(angles, ells))).real.sum(axis=1)
