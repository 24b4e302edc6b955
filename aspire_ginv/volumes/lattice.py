"""Maps in a small box, and their Fourier transforms on a grid that is twice as fine.

A map is `(size, size, size, channels)` float32, indexed [z, y, x], with its centre at `size // 2`. An image's
spectrum at `k` is the map's at `Aᵀ(kx, ky, 0)`, where `A` is its pose, as in RELION. A grid holds the half
space x ≥ 0 as `(side, side, half, channels)` complex64, so that one cell's channels share a cache line.
"""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np

from ..compiled.slicing import extract_slices_of_one
from ..images.frame import phasors
from .slabs import by_slabs


class Lattice:
    """A box of `size` voxels, and its frequencies out to `radius` cycles across the box.

    Its grid goes out to `reach` cycles, which a magnification makes more than the radius.

    Attributes:
        points: `(3, p)` float32 (kx, ky, 0) of half an image's spectrum, without the origin.
        rings: `(p,)` their rounded radii.
    """

    def __init__(self, size: int, radius: int, reach: int = 0) -> None:
        self.size, self.radius, self.reach = size, radius, max(reach, radius)
        self.half = 2 * self.reach + 2
        self.side = 2 * self.half - 1
        ky, kx = np.mgrid[-radius : radius + 1, : radius + 1].reshape(2, -1)
        kept = (kx**2 + ky**2 <= radius**2) & ((kx > 0) | (ky > 0))
        self.points = np.array([kx[kept], ky[kept], 0 * kx[kept]], np.float32)
        self.count = int(kept.sum())
        self.rings = np.rint(np.hypot(*self.points[:2])).astype(int)
        self.axis = np.arange(size, dtype=np.float32) - size // 2

    @cached_property
    def distances(self) -> np.ndarray:
        """`(size, size, size)` voxels from the centre."""
        return np.sqrt(self.axis[:, None, None] ** 2 + self.axis[:, None] ** 2 + self.axis**2)

    @cached_property
    def frequencies(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(kx, ky, kz) of a map's `rfftn`, which broadcast to `(size, size, size // 2 + 1)`."""
        k = (np.fft.fftfreq(self.size) * self.size).astype(np.float32)
        return np.abs(k[: self.size // 2 + 1]), k[:, None], k[:, None, None]

    @cached_property
    def shells(self) -> np.ndarray:
        """The rounded radius of each of the `frequencies`."""
        kx, ky, kz = self.frequencies
        return np.rint(np.sqrt(kx**2 + ky**2 + kz**2)).astype(int)

    @cached_property
    def _waves(self) -> np.ndarray:
        """`(side, size)` DFT, with the taper that trilinear interpolation causes divided out."""
        turns = np.outer(np.arange(1 - self.half, self.half), self.axis) / (2 * self.size)
        return (np.exp(-2j * np.pi * turns) / np.sinc(self.axis / (2 * self.size)) ** 2).astype(np.complex64)

    @cached_property
    def _waves_along_x(self) -> np.ndarray:
        return np.ascontiguousarray(self._waves[self.half - 1 :].T).view(np.float32)

    def transform(self, maps: np.ndarray) -> np.ndarray:
        """Maps to a grid."""
        size, waves = self.size, self._waves
        rows = np.ascontiguousarray(maps.swapaxes(2, 3), np.float32).reshape(-1, size)
        along_x = (rows @ self._waves_along_x).view(np.complex64)
        along_y = waves @ along_x.reshape(size, size, -1, self.half).swapaxes(2, 3).reshape(size, size, -1)
        return (waves @ along_y.reshape(size, -1)).reshape(self.side, self.side, self.half, -1)

    def adjoint(self, grid: np.ndarray) -> np.ndarray:
        """A grid to maps: the adjoint of `transform`, under the real inner product."""
        size, waves = self.size, self._waves.conj().T
        along_z = waves @ grid.reshape(self.side, -1)
        along_y = waves @ along_z.reshape(size, self.side, -1)
        return (waves[:, self.half - 1 :] @ along_y.reshape(size, size, self.half, -1)).real.copy()

    def invert(self, grid: np.ndarray) -> np.ndarray:
        """A grid of interpolated values to maps."""
        twice = np.where(np.arange(self.half) > 0, 2, 1)[:, None] / (2 * self.size) ** 3
        return self.adjoint(grid * twice.astype(np.float32))

    def project(self, grid: np.ndarray, poses: np.ndarray, points: np.ndarray | None = None) -> np.ndarray:
        """`(n, p)` slices of a grid of one channel, at the lattice's points or at other `(3, p)` ones."""
        points = self.points if points is None else np.ascontiguousarray(points, np.float32)
        return extract_slices_of_one(grid.ravel(), self.half, points, np.ascontiguousarray(poses, np.float32))

    def at_points(self, spectra: np.ndarray) -> np.ndarray:
        """`(n, 2 radius + 1, radius + 1)` spectra, from ky = `-radius` and kx = 0, to `(n, p)` values."""
        kx, ky = self.points[:2].astype(int)
        return spectra.reshape(len(spectra), -1).take((ky + self.radius) * (self.radius + 1) + kx, axis=1)

    def draw(self, values: np.ndarray) -> np.ndarray:
        """`(n, p)` spectra to `(n, size, size)` images."""
        return self.sum_waves(values * np.float32(2 / self.size**2), self.axis)

    def sum_waves(self, values: np.ndarray, places: np.ndarray) -> np.ndarray:
        """`(n, m, m)` Re Σ value × exp(2πi k·r / size), on the grid of `(m,)` places along y and x."""
        n, m, radius = len(values), len(places), self.radius
        kx, ky = self.points[:2].astype(int)
        spectra = np.zeros((2 * radius + 1, n, radius + 1), np.complex64)
        spectra[ky + radius, :, kx] = values.T
        waves = _plane_waves(tuple(places), radius, self.size)
        along_y = (waves @ spectra.reshape(2 * radius + 1, -1)).view(np.float32)
        along_x = along_y.reshape(m * n, 2 * radius + 2) @ waves[:, radius:].conj().view(np.float32).T
        return np.ascontiguousarray(along_x.reshape(m, n, m).swapaxes(0, 1))

    def ramps(self, shifts: np.ndarray) -> np.ndarray:
        """`(n, p)` factors that move each image's content by `(n, 2)` (x, y) voxels."""
        steps = np.arange(-self.radius, self.radius + 1, dtype=np.float32)
        phases = shifts.astype(np.float32)[:, :, None] * (steps * np.float32(-2 * np.pi / self.size))
        waves = phasors(phases)
        kx, ky = self.points[:2].astype(int) + self.radius
        return waves[:, 0].take(kx, axis=1) * waves[:, 1].take(ky, axis=1)

    def ring_means(self, values: np.ndarray) -> np.ndarray:
        """`(p,)` values to `(radius + 1,)` means over rings. Ring 0 repeats ring 1."""
        means = np.bincount(self.rings, values) / np.bincount(self.rings).clip(1)
        means[0] = means[1]
        return means

    def shell_means(self, values: np.ndarray) -> np.ndarray:
        """Values at the `frequencies` to their means over shells."""
        return np.bincount(self.shells.ravel(), values.ravel()) / np.bincount(self.shells.ravel()).clip(1)

    def ball(self, radius: float, edge: float) -> np.ndarray:
        """`(size, size, size)` mask: 1 out to `radius` voxels, and 0 from `edge` further."""
        squares = self.axis**2

        def profile(along_z: np.ndarray) -> np.ndarray:
            distances = np.sqrt(along_z[:, None, None] + squares[:, None] + squares)
            return np.cos(np.pi / 2 * np.clip((distances - float(radius)) / float(edge), 0, 1)) ** 2

        return by_slabs(profile, squares)


@lru_cache(maxsize=16)
def _plane_waves(places: tuple[float, ...], radius: int, size: int) -> np.ndarray:
    return np.exp(2j * np.pi * np.outer(places, np.arange(-radius, radius + 1)) / size).astype(np.complex64)
