"""The filter of a weighted backprojection, which needs no deconvolution after it, and so may bend."""

from __future__ import annotations

import numpy as np

from ...runtime.threads import spans, thread_map
from ...volumes.lattice import Lattice
from ...volumes.sections import Sections, by_direction
from ...volumes.slabs import by_slabs

_STEADYING = 0.02  # of a shell's mean weight, as in a direct Fourier reconstruction
_BAND_POINTS = 512  # if they come ring after ring, their shell of the grid stays in the cache


class Weighting:
    """From `coverage`: the Σ transfer² of some particles near each frequency of a map's `rfftn`.

    Filter each image by transfer × `gains`, and sum Re Σ value × exp(2πi k·r / size) over the particles.
    That is the map at the place which projects to r, however the views are spread.
    """

    def __init__(self, lattice: Lattice, coverage: np.ndarray) -> None:
        size, self._coarse = lattice.size, Lattice(lattice.size, lattice.reach // 2 + 1)
        floors = _STEADYING * lattice.shell_means(coverage)[: max(2, lattice.radius)] + 1e-20
        scale = size**3 / 2 / (1 + _STEADYING)
        steadied = by_slabs(
            lambda own, shells: ((own + floors.take(shells, mode="clip")) * scale).astype(np.float32),
            coverage,
            lattice.shells,
        )
        most = (size - 1) // 2
        k = np.arange(1 - self._coarse.half, self._coarse.half).clip(-most, most)
        self._grid = by_slabs(
            lambda z: steadied[z].take(k, 1).take(k[len(k) // 2 :], 2).astype(np.complex64), k
        )

    def gains(self, poses: np.ndarray, points: np.ndarray) -> np.ndarray:
        """`(n, p)` at `(3, p)` points."""
        return 1 / self._coarse.project(self._grid, poses, points / 2).real

    def filter(self, sections: Sections, points: np.ndarray) -> None:
        """Multiply the values by transfer × `gains`, in place."""
        order = by_direction(sections.poses)
        poses, back = sections.poses[order], np.argsort(order)

        def filter_band(band: slice) -> None:
            sections.values[:, band] *= sections.transfer[:, band] * self.gains(poses, points[:, band])[back]

        list(thread_map(filter_band, spans(points.shape[1], _BAND_POINTS)))
