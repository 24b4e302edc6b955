"""The bodies in the maps' own box: their regions and masks, and maps that are pieced together from them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from ...maps.mask import soft_edge
from ...volumes.lattice import Lattice
from ...volumes.slabs import add_to, by_slabs, stretched
from ...volumes.symmetry import symmetrise
from .finding import BodyShapes
from .registration import pull_back
from .series import twice_as_fine

_COARSE_PX = 64  # distances are taken in this box, which is finer than the regions are known


class Layout:
    """`voxel_px` is the width of the shapes's voxels, in those of the maps."""

    def __init__(self, shapes: BodyShapes, copies: list[np.ndarray], size: int, voxel_px: float) -> None:
        self.shapes, self.copies, self.size, self.voxel_px = shapes, copies, size, voxel_px

    def mask(self, body: int) -> np.ndarray:
        """Soft, and wider than the body's first copy."""
        return self._round(self.shapes.masses[body])

    def share(self, body: int) -> np.ndarray:
        """Of each voxel, solvent and all, for the body's first copy. Over all copies, shares add up to 1."""
        if body:
            return stretched(self.shapes.regions[body], self.size, self.voxel_px)
        rest = np.zeros((self.size,) * 3, np.float32)
        for other in range(1, len(self.copies)):
            add_to(rest, self.with_copies(self.share(other), other))
        return by_slabs(lambda others: (1 - others).clip(0, 1), rest)

    def region(self, body: int) -> np.ndarray:
        """The share of all of a body's copies, without the solvent."""
        first = by_slabs(np.multiply, self.share(body), self._round(self.shapes.masses.sum(axis=0)))
        return np.clip(whole := self.with_copies(first, body), 0, 1, out=whole)

    def with_copies(self, volume: np.ndarray, body: int) -> np.ndarray:
        """The `volume` itself, if there is one copy."""
        if len(copies := self.copies[body]) == 1:
            return volume
        return symmetrise(Lattice(self.size, self.size // 2), volume, copies) * np.float32(len(copies))

    def _round(self, masses: np.ndarray) -> np.ndarray:
        coarse = min(self.size, _COARSE_PX)
        zoom = self.size / coarse
        dense = stretched(np.pad(masses, 1), coarse, self.voxel_px / zoom) > min(0.5, masses.max() / 4)
        apart_px = stretched(ndimage.distance_transform_edt(~dense) * zoom, self.size, zoom)
        return soft_edge(apart_px)


def mover_of(part: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Gives `part(move⁻¹ x)` for a `(4, 4)` move, of a map that is 0 away from the part."""
    size, filled = len(part), np.argwhere(np.abs(part) > 1e-4 * np.abs(part).max())
    low, high = filled.min(axis=0), filled.max(axis=0) + 1
    cube = np.zeros((int((high - low).max()) // 2 * 2 + 4,) * 3, np.float32)
    cube[tuple(slice(1, 1 + n) for n in high - low)] = part[tuple(map(slice, low, high))]
    fine, inward = twice_as_fine(cube), np.eye(4)
    inward[:3, 3] = (size // 2 - (low - 1 + len(cube) // 2))[::-1]
    some = (filled[:: 1 + len(filled) // 20_000, ::-1] - size // 2).astype(float)

    def moved(move: np.ndarray) -> np.ndarray:
        reached = (some @ move[:3, :3].T + move[:3, 3])[:, ::-1] + size // 2
        ends = np.clip([reached.min(axis=0) - 1, reached.max(axis=0) + 3], 0, size).astype(int)
        box, volume = tuple(map(slice, *ends)), np.zeros_like(part)
        back, points = (inward @ np.linalg.inv(move))[None], np.mgrid[(slice(1), *box[1:])].reshape(3, -1)
        points = np.ascontiguousarray(points[::-1].T - size // 2, np.float32)
        for z, plane in enumerate(volume[box], ends[0, 0]):
            points[:, 2] = z - size // 2
            plane[:] = pull_back(fine[None], back, points, 2)[0, 0].reshape(plane.shape)
        return volume

    return moved
