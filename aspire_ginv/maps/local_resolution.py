"""Local resolution, from the FSC of the half maps in a soft sphere round each point of a grid.

The spheres are those of `relion_postprocess --locres`, but each is transformed in a box of its own width.
"""

from __future__ import annotations

import numpy as np
import scipy.fft

from ..runtime.threads import thread_map
from ..volumes.slabs import along_each_axis, by_slabs
from . import fsc
from .whitening import WhiteHalves, crossings

SPACING_ANGSTROM = 25.0  # RELION's. A sphere is flat out to half of it, and ends at one and a half.
_LEAST_WAVES = 2.0  # of the map's resolution in one spacing, or a sphere would hold too few samples
_LEAST_SPACING_PX = 4.0


def spacing_px(resolution_px: float, voxel_angstrom: float | None) -> float:
    """Between the spheres, in the map's voxels."""
    usual = SPACING_ANGSTROM / voxel_angstrom if voxel_angstrom else 2 * _LEAST_WAVES * resolution_px
    return max(usual, _LEAST_WAVES * resolution_px, _LEAST_SPACING_PX)


def local_resolution(white: WhiteHalves, mask: np.ndarray, spacing: float) -> np.ndarray:
    """`(size, size, size)` float32 in voxels of the map's own `mask`, and 0 outside it."""
    size, small = len(mask), len(white.mask)
    step = min(spacing * small / size, small / 3)
    reach = int(small / 2 / step)
    places = np.rint(small // 2 + step * np.arange(-reach, reach + 1)).astype(int).clip(0, small - 1)
    sampled = _cells_with(white.mask >= white.mask.max() / 2, places)
    centres = places[np.argwhere(sampled)]
    frequencies = np.zeros(sampled.shape, np.float32)
    frequencies[sampled] = _frequencies(white, centres, step) * white.doubt * small / size

    # A voxel takes the mean frequency of the spheres that hold it. A Gaussian of their width is separable.
    gaps = (np.arange(size)[:, None] * small / size - places) / (step / 2)
    weights = np.exp(-np.minimum(gaps**2 / 2, 20)).astype(np.float32)
    total, mean = (along_each_axis(weights, grid) for grid in (sampled, frequencies.clip(1 / size) * sampled))
    return by_slabs(_ratio_inside, total, mean, mask)


def _ratio_inside(total: np.ndarray, mean: np.ndarray, mask: np.ndarray) -> np.ndarray:
    return np.divide(total, mean, out=np.zeros_like(total), where=(mask > 0) & (mean > 0))


def _cells_with(inside: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`(p, p, p)` whether a point of the grid is the nearest to any voxel inside."""
    starts = np.r_[0, (places[1:] + places[:-1] + 1) // 2]
    for axis in range(3):
        inside = np.logical_or.reduceat(inside, starts, axis)
    return inside


def _frequencies(white: WhiteHalves, centres: np.ndarray, step: float) -> np.ndarray:
    """`(n,)` in cycles for each voxel, round `(n, 3)` centres."""
    side = min(scipy.fft.next_fast_len(int(3 * step), real=True), len(white.mask))
    offsets, count = np.arange(side) - side // 2, side // 2 + 1
    distances = np.sqrt(offsets[:, None, None] ** 2 + offsets[:, None] ** 2 + offsets**2)
    sphere = (np.cos(np.pi / 2 * np.clip(distances / step - 0.5, 0, 1)) ** 2).astype(np.float32)
    # Shell by shell, with the real and the imaginary parts as samples of their own.
    shells = fsc.shell_numbers(side).repeat(2, axis=2).ravel()
    order = np.argsort(shells, kind="stable")
    *starts, end = np.searchsorted(shells[order], np.arange(count + 1))
    padded = [np.pad(half, side // 2) for half in white.halves]

    def curve(centre: np.ndarray) -> np.ndarray:
        cube = tuple(slice(start, start + side) for start in centre)
        a, b = (scipy.fft.rfftn(half[cube] * sphere).view(np.float32).take(order[:end]) for half in padded)
        return fsc.correlation(np.array([np.add.reduceat(x, starts) for x in (a * b, a * a, b * b)], float))

    curves = np.reshape(list(thread_map(curve, centres)), (-1, count))
    return crossings(curves, white.threshold) / side
