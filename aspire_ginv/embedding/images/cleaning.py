"""Make images comparable: white noise, one scale and one sign of contrast."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...images.extent import Extent
from ...images.frame import from_rings, mean_squares, random_rows, ring_means, to_unit_variance
from ...runtime.threads import spans, thread_map
from .noise import whitening_filter

_SAMPLE = 2500  # images; only radial profiles are learnt, each ring from many pixels


class Cleaning(NamedTuple):
    whitening: np.ndarray  # (size, size // 2 + 1) filter
    deviation: np.ndarray  # () of a typical whitened image, whose noise has variance 1
    sign_template: np.ndarray  # as `whitening`; zero if the sign cannot be told

    def apply(self, spectra: np.ndarray) -> np.ndarray:
        """Clean the spectra of `frame.read_spectra` in place. Returns the `(n,)` signs given to them."""
        spectra *= self.whitening
        to_unit_variance(spectra)
        signs = np.where(np.tensordot(spectra, self.sign_template, 2).real < 0, -1, 1).astype(np.float32)
        spectra *= (signs * self.deviation)[:, None, None]
        return signs


def fit_cleaning(spectra: np.ndarray, extent: Extent) -> Cleaning:
    rows, size = random_rows(spectra, _SAMPLE), spectra.shape[1]
    whitening = whitening_filter(spectra, rows, extent)
    # Phases about the centre of the box, so that a round particle has a real spectrum.
    centre = np.fft.fftfreq(size)[:, None] + np.fft.rfftfreq(size)
    about_centre = np.exp(2j * np.pi * (size // 2) * centre).astype(np.complex64)
    ring_sizes = np.sqrt(np.arange(size // 2 + 1))

    def measure(span: slice) -> tuple[np.ndarray, np.ndarray]:
        whitened = spectra[rows[span]] * whitening
        deviations = np.sqrt(mean_squares(whitened))
        profiles = ring_means((whitened * about_centre).real) * ring_sizes
        return deviations, profiles / deviations.clip(1e-20)[:, None]

    deviations, profiles = map(np.concatenate, zip(*thread_map(measure, spans(len(rows), 128))))
    # Particles share a radial profile. If every one overlaps it clearly, the overlap tells its sign.
    shared = np.linalg.eigh(profiles.T @ profiles)[1][:, -1]
    overlaps = profiles @ shared
    typical = np.median(np.abs(overlaps))
    clear = typical > 3 * 1.4826 * np.median(np.abs(np.abs(overlaps) - typical))
    profile = clear * np.sign(np.sign(overlaps).sum() + 0.5) * shared / ring_sizes.clip(1)
    template = from_rings(profile, size) * about_centre
    return Cleaning(whitening, np.asarray(np.median(deviations), np.float32), template)
