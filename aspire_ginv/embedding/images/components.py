"""The PCA of what lies under the mask, and a small one of what lies outside the particle."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...images.frame import random_rows, to_images
from ...images.sample import BATCH
from ...runtime.progress import progress
from ...runtime.threads import spans, thread_map
from ..kernels.basis import Basis, fourier_bessel
from .pca import Pca, fit_pca, second_moments
from .window import complement, disc_window, window_among_neighbours

_FIRST_IMAGES = 3200  # a first PCA, which says whether its noise calls for more
_OUTER_COMPONENTS = 24  # few, since they serve only to warn of neighbours
_OUTER_GAP = 0.05  # of the box, so that the mask's soft edge does not count as outside


class Outline(NamedTuple):
    """Where the particle ends. Radii are in working pixels, and half the box where nothing is left out."""

    mask_px: float
    found_px: float  # what the data say, which is the mask's unless a diameter was given
    crowded: bool


def fit_components(spectra: np.ndarray, outline: Outline) -> tuple[Pca, Pca]:
    """The inner and outer PCA of cleaned and centred spectra, from as many as their noise calls for."""
    basis, order = fourier_bessel(spectra.shape[1]), random_rows(spectra, len(spectra))
    n = min(len(order), _FIRST_IMAGES)
    sums = _sums(spectra, order[:n], basis)
    inner = _inner_pca(sums, n, basis, outline)
    if more := len(order[n : int(min(inner.images_needed(), len(order)))]):
        sums = list(map(np.add, sums, _sums(spectra, order[n : n + more], basis)))
        n += more
        inner = _inner_pca(sums, n, basis, outline)
    # Under a mask that is too wide, it is still the neighbours that a warning should name.
    radius_px = min(outline.mask_px, outline.found_px) + _OUTER_GAP * basis.size_px
    return inner, fit_pca(
        _scatters(sums, n), n, _OUTER_COMPONENTS, window=complement(disc_window(basis, radius_px))
    )


def _sums(spectra: np.ndarray, rows: np.ndarray, basis: Basis) -> list[np.ndarray]:
    """The `second_moments` of these rows, and last the sum of their coefficients of frequency 0."""

    def expand(span: slice) -> list[np.ndarray]:
        coefficients = basis.expand(to_images(spectra[rows[span]]))
        total = coefficients[:, basis.frequencies == 0].real.sum(axis=0, dtype=float)
        return [*second_moments(coefficients, basis.frequencies), total]

    batches = spans(len(rows), BATCH)
    return [
        np.sum(parts, axis=0)
        for parts in zip(*progress(thread_map(expand, batches), "Denoising", len(batches)))
    ]


def _scatters(sums: list[np.ndarray], n: int) -> list[np.ndarray]:
    """The second moments about the mean image."""
    return [sums[0] - np.outer(sums[-1], sums[-1]) / n, *sums[1:-1]]


def _inner_pca(sums: list[np.ndarray], n: int, basis: Basis, outline: Outline) -> Pca:
    if outline.mask_px >= basis.size_px / 2:
        window = None
    elif outline.crowded:
        window = window_among_neighbours(basis, outline.mask_px, _scatters(sums, n), n)
    else:
        window = disc_window(basis, outline.mask_px)
    return fit_pca(sums[:-1], n, window=window)
