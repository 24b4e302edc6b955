"""The integral kernel: the mean of a Gaussian over all rotations, as a soft maximum of the correlation."""

from __future__ import annotations

import numpy as np
import scipy.fft

from ...runtime.threads import spans

_FINEST_GRID = 8192  # angles; a peak that needs more is so narrow that Laplace's method serves


def soft_maximum(spectra: np.ndarray, peaks: np.ndarray, temperature: float) -> np.ndarray:
    """`T log mean exp(f / T)` over angles and sides, for `(e, sides, ℓ)` spectra with these maxima."""
    ells = np.arange(spectra.shape[-1], dtype=np.float32)
    bend = float((np.abs(spectra) @ ells**2).max())
    # The integrand is no narrower than a Gaussian of variance T / bend, and the trapezoid rule is good
    # to 1e-6 at 1.2 standard deviations a step.
    steps_per_turn = 2 * np.pi / 1.2
    sampled = max(temperature, bend * (steps_per_turn / _FINEST_GRID) ** 2)
    count = scipy.fft.next_fast_len(int(max(6 * len(ells), steps_per_turn * np.sqrt(bend / sampled))), True)
    terms = spectra * np.float32(0.5)
    terms[..., 0] = spectra[..., 0].real - peaks[:, None]
    log_mean = np.empty(len(spectra))
    for span in spans(len(spectra), max(1, 2**17 // count)):
        values = scipy.fft.irfft(terms[span], count, norm="forward").reshape(len(terms[span]), -1)
        top = values.max(axis=1)
        values -= top[:, None]
        values *= np.float32(1 / sampled)
        np.exp(np.maximum(values, -30, out=values), out=values)
        log_mean[span] = np.log(values.mean(axis=1), dtype=float) + top / sampled
    if sampled > temperature:
        # Past the finest grid, Laplace's method: a peak's width goes with the root of T.
        flat = np.abs(spectra).max(axis=1) @ ells**2 < temperature
        log_mean += np.where(flat, 0, 0.5 * np.log(temperature / sampled))
    return peaks + temperature * log_mean
