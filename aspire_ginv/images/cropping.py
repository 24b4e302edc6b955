"""Fourier cropping: by FFT where that is quicker, and otherwise by a matrix.

Either way it goes image by image, so that none is rounded by its place in a batch.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ..compiled.fourier import crop_and_transpose, fft_plan
from ..compiled.simd import PLACE, scratch


def resample(images: np.ndarray, size_px: int, field_px: float | None = None) -> np.ndarray:
    """Fourier-crop `(n, box, box)` images, or their central `field_px`, to `size_px`."""
    box = images.shape[1]
    if field_px in (None, box) and images.dtype == np.float32 and _fft_pays(box, size_px):
        large, small = ((scratch(2 * side * PLACE), *fft_plan(side)) for side in (box, size_px))
        halfway, out = (np.empty((len(images), side, size_px), np.float32) for side in (box, size_px))
        for source, target in ((np.ascontiguousarray(images), halfway), (halfway, out)):
            crop_and_transpose(source, large, small, _recentring(box, size_px), target)
        return out
    matrix = _resampler(box, field_px or box, size_px)
    return matrix @ images @ matrix.T


def _fft_pays(box_px: int, size_px: int) -> bool:
    """As measured, a pass of radix r costs about as much as 3r of the matrix's rows."""
    return PLACE <= size_px <= box_px // 2 and 3 * fft_plan(box_px)[0].sum() < size_px


@lru_cache(maxsize=32)
def _recentring(box_px: int, size_px: int) -> np.ndarray:
    """Each harmonic's factor, as (real, imaginary), which keeps the centre at `N // 2`."""
    harmonics, gains = _harmonics(size_px)
    turns = harmonics * (box_px // 2 / box_px - size_px // 2 / size_px)
    return (gains / box_px * np.exp(2j * np.pi * turns)).astype(np.complex64).view(np.float32)


def _harmonics(size_px: int) -> tuple[np.ndarray, np.ndarray]:
    """Those that are kept, and their gains: an even size has its highest twice."""
    harmonics = np.arange(-(size_px // 2), size_px // 2 + 1)
    return harmonics, np.where(2 * np.abs(harmonics) == size_px, 0.5, 1)


@lru_cache(maxsize=32)
def _resampler(box_px: int, field_px: float, size_px: int) -> np.ndarray:
    """`(size, box)` Fourier crop along one axis, of the central `field_px`. Centres are at `N // 2`."""
    source = np.arange(box_px) - box_px // 2
    target = (np.arange(size_px) - size_px // 2) * field_px / size_px
    harmonics, gains = _harmonics(size_px)
    waves = [np.exp(2j * np.pi * np.outer(x, harmonics) / field_px) for x in (target, source)]
    middle = source.mean()
    inside = np.clip(field_px / 2 + 0.5 - np.abs(source - middle), 0, 1)
    matrix = ((waves[0] * (gains / field_px)) @ waves[1].conj().T).real * inside
    return (matrix / matrix.sum(axis=1, keepdims=True)).astype(np.float32)  # keeps an offset an offset
