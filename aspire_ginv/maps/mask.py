"""A soft mask round the molecule, drawn from frequencies too low to sway the resolution."""

from __future__ import annotations

import numpy as np
import scipy.ndimage

from ..volumes.lattice import Lattice
from ..volumes.slabs import by_slabs, interpolated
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
    apart_px = scipy.ndimage.distance_transform_edt(~dense) * zoom
    return soft_edge(interpolated(apart_px, np.arange(size) / zoom))  # a Fourier crop keeps the first voxel


def soft_edge(apart_px: np.ndarray, edge: float = _EDGE, least_edge_px: float = _LEAST_EDGE_PX) -> np.ndarray:
    """From each voxel's distance to the molecule: 1 out to a margin, and then a raised cosine down to 0."""
    margin_px, edge_px = _MARGIN * len(apart_px), max(edge * len(apart_px), least_edge_px)
    return by_slabs(
        lambda px: 0.5 + 0.5 * np.cos(np.pi * np.clip((px - margin_px) / edge_px, 0, 1)), apart_px
    )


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
