"""Whether the change between two points is compositional or conformational, and where it lies.

In compositional heterogeneity a part is there or not, so nothing lies between two such states, however much
noise overlaps them. A conformational change has intermediates.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...volumes.lattice import Lattice
from ...volumes.shrinking import NEIGHBOURHOOD, as_seen
from ...volumes.slabs import along_each_axis
from ..thresholds import COMPOSITIONAL_OCCUPANCY, COMPOSITIONAL_SKEW

_REACH = 1 / 6  # of the box: the σ within which a loss and a gain are taken for one motion


class Changes(NamedTuple):
    mean: np.ndarray  # (size, size, size)
    modes: np.ndarray  # (size, size, size, m)

    @classmethod
    def seen(cls, lattice: Lattice, mean: np.ndarray, modes: np.ndarray, normal: np.ndarray) -> Changes:
        """At the frequencies that the images show, for a mode has no others."""
        maps = as_seen(lattice, np.concatenate([mean[..., None], modes], axis=-1), normal)
        return cls(np.ascontiguousarray(maps[..., 0]), np.ascontiguousarray(maps[..., 1:]))

    def occupancy(self, start: np.ndarray, end: np.ndarray) -> float:
        """The share of the change that is, place by place, a multiple of the map halfway.

        Gains and losses near each other cancel, so a conformational change has none.
        """
        from scipy.ndimage import gaussian_filter

        change = self.modes @ (end - start).astype(np.float32)
        middle = self.mean + self.modes @ ((start + end) / 2).astype(np.float32)
        # These leave out the still parts nearby.
        weights = gaussian_filter((change / (np.abs(change).max() + 1e-30)) ** 2, 1.0) ** 2
        shared, own, whole = (
            self._local(weights * a * b) for a, b in ((middle, change), (middle, middle), (change, change))
        )
        gains = shared * np.abs(shared) / (own + 1e-3 * own.max() + 1e-30)
        return float(np.abs(gaussian_filter(gains, _REACH * len(gains))).sum() / (whole.sum() + 1e-30))

    def skew(self, start: np.ndarray, end: np.ndarray) -> float:
        """1 where the change has one sign, and 0 where gains and losses near each other cancel.

        A small buried part is not resolved from its neighbours, so its loss has no `occupancy`.
        """
        from scipy.ndimage import gaussian_filter1d

        change = self.modes @ (end - start).astype(np.float32)
        change /= np.abs(change).max() + 1e-30
        cubes = change**2 * change
        blur = gaussian_filter1d(
            np.eye(len(cubes)), _REACH * len(cubes), axis=0
        )  # wide, so quicker as a matrix
        return float(np.abs(along_each_axis(blur, cubes)).sum() / (np.abs(cubes).sum() + 1e-30))

    def is_compositional(self, start: np.ndarray, end: np.ndarray) -> bool:
        return (
            self.occupancy(start, end) > COMPOSITIONAL_OCCUPANCY or self.skew(start, end) > COMPOSITIONAL_SKEW
        )

    def variance_at(self, direction: np.ndarray, covariance: np.ndarray) -> float:
        """How much of this covariance's total variance lies in the places that change along the direction."""
        values, vectors = np.linalg.eigh(covariance)
        parts = direction[:, None], vectors * np.sqrt(values.clip(0))
        here, there = (
            self._local(((self.modes @ part.astype(np.float32)) ** 2).sum(axis=-1)) for part in parts
        )
        return float(
            values.sum() * (here * there).sum() / (np.linalg.norm(here) * np.linalg.norm(there) + 1e-30)
        )

    def _local(self, values: np.ndarray) -> np.ndarray:
        """Means over places, at every other voxel."""
        size = len(values)
        blur = np.exp(
            -0.5 * ((np.arange(0, size, 2)[:, None] - np.arange(size)) / (NEIGHBOURHOOD * size)) ** 2
        )
        return blur @ (blur @ (blur @ values.reshape(size, -1)).reshape(-1, size, size)).swapaxes(1, 2)
