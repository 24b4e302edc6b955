"""Between atoms and maps. Places are `(n, 3)` x, y, z in Å from the voxel `size // 2` of a [z, y, x] cube."""

from __future__ import annotations

from itertools import product

import numpy as np
import scipy.fft
from scipy.ndimage import map_coordinates
from scipy.spatial import KDTree


def centred_spectrum(volume: np.ndarray) -> np.ndarray:
    """`rfftn` with the origin at the box's centre."""
    return scipy.fft.rfftn(scipy.fft.ifftshift(volume.astype(np.float32)))


def centred_volume(spectrum: np.ndarray) -> np.ndarray:
    return scipy.fft.fftshift(scipy.fft.irfftn(spectrum, (len(spectrum),) * 3))


def resized_spectrum(spectrum: np.ndarray, size: int) -> np.ndarray:
    """Cropped or padded, for a box of `size` voxels over the same field."""
    most = (min(size, len(spectrum)) - 1) // 2
    kept = np.ix_(np.r_[: most + 1, -most:0], np.r_[: most + 1, -most:0], np.arange(most + 1))
    out = np.zeros((size, size, size // 2 + 1), np.complex64)
    out[kept] = spectrum[kept]
    return out


def atom_spectrum(places: np.ndarray, weights: np.ndarray, size: int, field: float) -> np.ndarray:
    """The `centred_spectrum` of point atoms, in a box that is `field` Å wide. Any outside it are left out.

    They are spread on a grid that is half as fine again, against aliasing.
    """
    fine = scipy.fft.next_fast_len(3 * size // 2 + 1, True)
    cells = places[:, ::-1] * (fine / field) + fine // 2
    inside = ((cells >= 0) & (cells < fine - 1)).all(axis=1)
    corners, parts = np.divmod(cells[inside], 1)
    volume = np.zeros(fine**3, np.float32)
    for step in product((0, 1), repeat=3):
        shares = np.where(step, parts, 1 - parts).prod(axis=1) * weights[inside]
        np.add.at(volume, (corners + step).astype(int) @ [fine**2, fine, 1], shares.astype(np.float32))
    taper = (np.sinc(np.fft.fftfreq(size) * size / fine) ** 2).astype(np.float32)
    spectrum = resized_spectrum(centred_spectrum(volume.reshape((fine,) * 3)), size)
    return spectrum / (taper[:, None, None] * taper[:, None] * taper[: size // 2 + 1])


def values_at(volume: np.ndarray, places: np.ndarray, field: float) -> np.ndarray:
    """`(n,)` interpolated linearly."""
    cells = places.T[::-1] * (len(volume) / field) + len(volume) // 2
    return map_coordinates(volume, cells, order=1, mode="nearest")


def mask_round(places: np.ndarray, size: int, field: float, margin: float, edge: float) -> np.ndarray:
    """`(size, size, size)` float32: 1 within `margin` Å of an atom, and 0 from `edge` Å further."""
    axis, reach = (np.arange(size) - size // 2) * field / size, margin + edge
    near = [np.flatnonzero((axis > own.min() - reach) & (axis < own.max() + reach)) for own in places.T[::-1]]
    voxels = np.stack(np.meshgrid(*(axis[own] for own in near), indexing="ij")[::-1], axis=-1)
    distances = KDTree(places).query(voxels, distance_upper_bound=reach)[0]
    mask = np.zeros((size,) * 3, np.float32)
    mask[np.ix_(*near)] = np.cos(np.pi / 2 * np.clip((distances - margin) / edge, 0, 1)) ** 2
    return mask
