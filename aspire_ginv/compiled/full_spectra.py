"""The hot loop that takes whole images to their spectra, one image at a time so that it stays in the cache.

A spectrum is held as `[ky // LANES][kx % size][real, imaginary][ky % LANES]`, for ky from 0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..runtime.jit import in_place, subroutine
from .fourier import fft, fft_plan, read, times, write
from .simd import LANES, PLACE, load, load_one, scratch, store, transpose


class Samples(NamedTuple):
    """Where each of `p` frequencies lies in a spectrum. Those with ky < 0 are their opposites' conjugates."""

    cells: np.ndarray  # (p,) uint32
    signs: np.ndarray  # (p,) of the imaginary part

    @classmethod
    def at(cls, points: np.ndarray, size: int) -> Samples:
        """For `(2, p)` whole (kx, ky) below the Nyquist limit."""
        signs = np.where(points[1] < 0, -1, 1)
        kx, ky = points.astype(int) * signs
        cells = (ky // LANES * _padded(size, PLACE) + kx % size) * PLACE + ky % LANES
        return cls(cells.astype(np.uint32), signs.astype(np.float32))


def sample_spectra(images: np.ndarray, ramps: tuple[np.ndarray, np.ndarray], samples: Samples) -> np.ndarray:
    """`(n, p)` of `fft2`, times the factors along x and along y, which are `(n, size)` complex64."""
    size, out = images.shape[1], np.empty((len(images), len(samples.cells)), np.complex64)
    rows = _padded((size + 1) // 2, LANES)
    spectrum = scratch(2 * rows * _padded(size, PLACE)).reshape(rows // LANES, -1)
    lines = scratch(2 * size * PLACE), scratch(2 * rows * PLACE)
    along_x, along_y = (np.ascontiguousarray(ramp).view(np.float32) for ramp in (ramps[0], ramps[1] / 2))
    _sample_spectra(images, along_x, along_y, samples, spectrum, lines, fft_plan(size), out)
    return out


def _padded(count: int, step: int) -> int:
    return -(-count // step) * step


@subroutine
def _transform_columns(
    image: np.ndarray,
    ramp: np.ndarray,
    spectrum: np.ndarray,
    lines: tuple[np.ndarray, np.ndarray],
    plan: tuple[np.ndarray, np.ndarray],
) -> None:
    """Two vectors of real columns travel as one complex line. The result is doubled."""
    size, (line, apart) = len(image), lines
    for left in range(0, size, PLACE):
        for y in range(size):
            if left + PLACE <= size:
                write(line, y, (load(image, y * size + left), load(image, y * size + left + LANES)))
            else:
                for x in range(PLACE):
                    line[np.uintp(y * PLACE + x)] = image[y, min(left + x, size - 1)]
        at = fft(line, plan[0], plan[1])
        for k in range((size + 1) // 2):
            a, b = read(line, at + k), read(line, at + (size - k if k else 0))
            factor = load_one(ramp, 2 * k), load_one(ramp, 2 * k + 1)
            write(apart, 2 * k, times((a[0] + b[0], a[1] - b[1]), factor))
            write(apart, 2 * k + 1, times((a[1] + b[1], b[0] - a[0]), factor))
        for group in range(len(spectrum)):
            for part in range(4):
                to = (left + part // 2 * LANES) * PLACE + part % 2 * LANES
                transpose(apart, (2 * group * PLACE + part) * LANES, 2 * PLACE, spectrum[group], to, PLACE)


@in_place
def _sample_spectra(
    images: np.ndarray,
    along_x: np.ndarray,
    along_y: np.ndarray,
    samples: Samples,
    spectrum: np.ndarray,
    lines: tuple[np.ndarray, np.ndarray],
    plan: tuple[np.ndarray, np.ndarray],
    out: np.ndarray,
) -> None:
    size, line, (cells, signs) = images.shape[1], lines[0], samples
    for i in range(len(images)):
        _transform_columns(images[i], along_y[i], spectrum, lines, plan)
        for rows in spectrum:
            for at in range(0, size * PLACE, LANES):
                store(line, at, load(rows, at))
            at = fft(line, plan[0], plan[1])
            for k in range(size):
                factor = load_one(along_x[i], 2 * k), load_one(along_x[i], 2 * k + 1)
                write(rows, k, times(read(line, at + k), factor))
        flat, values = spectrum.flat, out[i]
        for p in range(len(cells)):
            values[p] = complex(flat[cells[p]], flat[cells[p] + np.uint32(LANES)] * signs[p])
