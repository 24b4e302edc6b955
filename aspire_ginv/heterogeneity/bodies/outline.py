"""The voxels that the molecule ever fills, and the sharing of them among its parts."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ...volumes.lattice import Lattice
from .moves import as_moves
from .registration import pull_back

_DENSE = 0.2  # of the highest densities: a usual contour, and low enough for a part that is smeared
_MARGIN = 1  # voxels: a move shows best at an edge
_NEAR, _FAR = 1.0, 2.5  # voxels: the σ over which evidence is pooled, and a border is kept smooth
_FIRMNESS = 8  # log odds of a voxel whose neighbours all agree: a border is then about a voxel wide
_RELAXATIONS = 4  # each carries a border about one σ further


class Voxels:
    """Values on the molecule are `(n,)`, in the order of `points`.

    Attributes:
        inside: `(size, size, size)` bool.
        points: `(n, 3)` float32 (x, y, z) from the centre.
        masses: `(n,)` the density above the contour `level`, in units of it.
    """

    def __init__(self, lattice: Lattice, density: np.ndarray) -> None:
        self.level = level = _DENSE * np.quantile(density, 0.998)
        self.inside = ndimage.binary_dilation(density > level, iterations=_MARGIN)
        self.points = (np.argwhere(self.inside)[:, ::-1] - lattice.size // 2).astype(np.float32)
        self.masses = np.where(density > level, density / level, 0)[self.inside]
        gaps = lattice.axis[:, None] - lattice.axis
        self._blurs = {sigma: np.exp(-0.5 * (gaps / sigma) ** 2) for sigma in (_NEAR, _FAR)}
        self._totals = {sigma: self._blur(np.ones(len(self.points)), sigma) for sigma in self._blurs}
        self._ties = self.masses.clip(0.3, 2)
        self._tie_totals = self._blur(self._ties, _FAR)

    def volume(self, values: np.ndarray) -> np.ndarray:
        volume = np.zeros(self.inside.shape, np.float32)
        volume[self.inside] = values
        return volume

    def extended(self, values: np.ndarray) -> np.ndarray:
        """As `volume`, but the solvent takes the value of the nearest voxel."""
        nearest = ndimage.distance_transform_edt(~self.inside, return_distances=False, return_indices=True)
        return self.volume(values)[tuple(nearest)]

    def smooth(self, values: np.ndarray, widely: bool = False) -> np.ndarray:
        sigma = _FAR if widely else _NEAR
        return self._blur(values, sigma) / self._totals[sigma]

    def blur(self, values: np.ndarray) -> np.ndarray:
        """A symmetric operator, unlike `smooth`. It keeps the size of white noise."""
        return self._blur(values, _FAR) / (np.pi * _FAR**2) ** 0.75

    def turned(self, values: np.ndarray, rotations: np.ndarray) -> np.ndarray:
        """`(g, n)` the values after each of `(g, 3, 3)` rotations."""
        volumes = [self.volume(values)] * len(rotations)
        return pull_back(volumes, as_moves(rotations.swapaxes(1, 2)), self.points)[:, 0]

    def peak(self, variance: np.ndarray, level: float, group: np.ndarray) -> np.ndarray:
        """`(n,)` bool: the strongest connected piece above `level` of the highest variance, in one copy."""
        chosen = variance > level * variance.max()
        labels = ndimage.label(self.volume(chosen))[0][self.inside]
        chosen &= labels == np.bincount(labels, variance * chosen).argmax()
        top = self.points[np.argmax(variance * chosen)]
        mates = group @ top
        mates = mates[np.linalg.norm(mates - top, axis=1) > 2 * _FAR]
        return chosen & (self.points @ (top - mates).T >= 0).all(axis=1)

    def copies_of(self, region: np.ndarray, group: np.ndarray) -> np.ndarray:
        """`(c, 3, 3)` the rotations that take a region to places of its own, the identity first."""
        if len(group) == 1:
            return group
        turned, kept = self.turned(region, group), [0]
        overlaps = (turned * self.masses) @ turned.T
        for g in range(1, len(group)):
            if overlaps[g, kept].max() < overlaps[0, 0] / 2:
                kept.append(g)
        return group[kept]

    def keeping(self, region: np.ndarray, group: np.ndarray) -> np.ndarray:
        """The rotations of a group that leave a region where it is."""
        overlaps = self.turned(region, group) @ (region * self.masses)
        return group[overlaps >= overlaps[0] / 2]

    def with_copies(self, region: np.ndarray, group: np.ndarray) -> np.ndarray:
        return self.turned(region, self.copies_of(region, group)).sum(axis=0) if len(group) > 1 else region

    def share_out(self, costs: np.ndarray, regions: np.ndarray) -> np.ndarray:
        """New `(b, n)` regions, which add up to 1: each voxel goes to the part that costs least there.

        `log region ∝ −cost / (least + mean cost) + smooth(region)`. Where the costs are alike, as
        on an axis, the second term continues the border smoothly.
        """
        pooled = np.array([self.smooth(cost) for cost in costs])
        evidence = -pooled / (pooled.min(axis=0) + pooled.mean(axis=0) + 1e-30)
        for _ in range(_RELAXATIONS):
            around = (
                np.array([self._blur(region * self._ties, _FAR) for region in regions]) / self._tie_totals
            )
            scores = _FIRMNESS * (evidence + around)
            regions = np.exp(scores - scores.max(axis=0))
            regions /= regions.sum(axis=0)
        return regions

    def _blur(self, values: np.ndarray, sigma: float) -> np.ndarray:
        blur, size = self._blurs[sigma], len(self.inside)
        return (blur @ (blur @ (self.volume(values) @ blur)).reshape(size, -1))[self.inside.reshape(size, -1)]
