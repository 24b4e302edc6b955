"""A soft mask round the molecule, drawn from frequencies too low to sway the resolution."""

from __future__ import annotations

import numpy as np
import scipy.ndimage

from ..volumes.lattice import Lattice
from .fsc import shell_numbers, volume_of

_COARSE_PX = 96  # a mask has no finer detail than this box holds, so it is drawn there
_BLUR_ANGSTROM = 15.0  # the low-pass that RELION's mask job starts from
_LEVEL = 0.15  # of the molecule's highest density: low, so that parts which move or come and go are inside
_ABOVE_NOISE = 3.0  # standard deviations
_SPECK = 0.02  # of the largest piece: anything smaller and apart from it is noise
_MARGIN, _EDGE = 0.02, 0.05  # of the box. The edge then spreads a frequency over a few shells at most.
_LEAST_EDGE_PX = 4.0  # a harder edge makes the halves agree, whatever the box


def soft_mask(
    spectra: tuple[np.ndarray, np.ndarray], voxel_angstrom: float | None, radius_px: float, resolved: int
) -> np.ndarray:
    """`(size, size, size)` from 0 to 1, for the spectra of two halves that agree out to the shell `resolved`.

    It holds each piece of the molecule that reaches within `radius_px` of the centre. Where nothing stands
    above the noise it is a ball.
    """
    size = len(spectra[0])
    coarse = min(size, _COARSE_PX)
    cycles = min(
        0.7 * resolved, coarse / 4, size * voxel_angstrom / _BLUR_ANGSTROM if voxel_angstrom else size
    )
    first, second = (_blurred(spectrum, coarse, max(cycles, 1)) for spectrum in spectra)
    distances, zoom = Lattice(coarse, 1).distances, size / coarse
    inside = distances <= min(radius_px / zoom, 0.45 * coarse)
    dense = _molecule(first + second, first - second, inside, distances <= coarse / 2) if resolved else inside
    apart_px = _enlarged(scipy.ndimage.distance_transform_edt(~dense).astype(np.float32), size) * np.float32(
        zoom
    )
    return soft_edge(apart_px, size)


def soft_edge(apart_px: np.ndarray, size: int) -> np.ndarray:
    """From each voxel's distance to the molecule: 1 out to a margin, and then a raised cosine down to 0."""
    beyond = np.clip((apart_px - _MARGIN * size) / max(_EDGE * size, _LEAST_EDGE_PX), 0, 1)
    return 0.5 + 0.5 * np.cos(np.float32(np.pi) * beyond)


def _blurred(spectrum: np.ndarray, coarse: int, cycles: float) -> np.ndarray:
    """In a box of `coarse` voxels over the same field, with a gain that is a half at `cycles` / √2."""
    k = np.rint(np.fft.fftfreq(coarse) * coarse).astype(int)
    cropped = spectrum[np.ix_(k, k, np.arange(coarse // 2 + 1))]
    return volume_of(cropped * 0.25 ** ((shell_numbers(coarse) / np.float32(cycles)) ** 2))


def _molecule(density: np.ndarray, noise: np.ndarray, inside: np.ndarray, ball: np.ndarray) -> np.ndarray:
    density = density * np.sign((density[inside].astype(float) ** 3).sum())  # the molecule may be dark
    level = max(_LEVEL * np.quantile(density[inside], 0.995), _ABOVE_NOISE * noise[inside].std())
    pieces, count = scipy.ndimage.label((density > level) & ball)
    sizes = np.bincount(pieces[inside], minlength=count + 1)
    sizes[0] = 0
    return (sizes > _SPECK * sizes.max())[pieces] if sizes.any() else inside


def _enlarged(volume: np.ndarray, size: int) -> np.ndarray:
    """By linear interpolation. The first voxels of the two boxes coincide, as a Fourier crop leaves them."""
    places = np.minimum(np.arange(size) * len(volume) / size, len(volume) - 1)
    matrix = (1 - np.abs(places[:, None] - np.arange(len(volume)))).clip(0).astype(np.float32)
    for _ in range(3):
        volume = np.tensordot(volume, matrix, (0, 1))
    return volume
