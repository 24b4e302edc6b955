"""The difference of two sharp maps, each of which has its own B-factor and resolution."""

from __future__ import annotations

import numpy as np

from . import fsc


def matched_difference(first: np.ndarray, second: np.ndarray, shell: float) -> np.ndarray:
    """`second` − `first`, once both have the weaker one's amplitude in every shell, and fade out by `shell`.

    Otherwise the sharper map's detail would pass for a change.
    """
    spectra = fsc.spectrum_of(first), fsc.spectrum_of(second)
    amplitudes = np.sqrt(fsc.shell_products(*spectra)[1:])
    fade = np.cos(np.pi / 2 * np.minimum(np.arange(amplitudes.shape[1]) / shell, 1) ** 2) ** 2
    gains = np.pad(amplitudes.min(axis=0) * fade / (amplitudes + 1e-30), ((0, 0), (0, 1))).astype(np.float32)
    for spectrum, own in zip(spectra, gains):
        spectrum *= own.take(fsc.shell_numbers(len(first)), mode="clip")
    return fsc.volume_of(spectra[1] - spectra[0])
