"""The filter of a weighted backprojection, which needs no deconvolution after it, and so may bend."""

from __future__ import annotations

import numpy as np

from ...compiled.slicing import divide_by_slices
from ...runtime.threads import spans, thread_map
from ...volumes.lattice import Lattice
from ...volumes.sections import Sections, by_direction
from ...volumes.slabs import by_slabs

_STEADYING = 0.02  # of a shell's mean weight, as in a direct Fourier reconstruction
_BAND_POINTS = 512  # if they come ring after ring, their shell of the grid stays in the cache


class Weighting:
    """From `coverage`: the Σ transfer² of some particles near each frequency of a map's `rfftn`.

    `filter` each image, and sum Re Σ value × exp(2πi k·r / size) over the particles.
    That is the map at the place which projects to r, however the views are spread.
    """

    def __init__(self, lattice: Lattice, coverage: np.ndarray) -> None:
        size, half = lattice.size, Lattice(lattice.size, lattice.reach // 2 + 1).half
        floors = _STEADYING * lattice.shell_means(coverage)[: max(2, lattice.radius)] + 1e-20
        scale = size**3 / 2 / (1 + _STEADYING)
        steadied = by_slabs(
            lambda own, shells: ((own + floors.take(shells, mode="clip")) * scale).astype(np.float32),
            coverage,
            lattice.shells,
        )
        most = (size - 1) // 2
        k = np.arange(1 - half, half).clip(-most, most)
        self._grid = by_slabs(lambda z: steadied[z].take(k, 1).take(k[half - 1 :], 2), k)

    def filter(self, sections: Sections, points: np.ndarray) -> None:
        """Multiply the values at `(3, p)` points by transfer / coverage, in place."""
        rows, halved = by_direction(sections.poses), points / np.float32(2)
        poses = np.ascontiguousarray(sections.poses, np.float32)

        def filter_band(band: slice) -> None:
            ends = band.start, band.stop
            divide_by_slices(self._grid, halved, ends, poses, rows, sections.transfer, sections.values)

        list(thread_map(filter_band, spans(points.shape[1], _BAND_POINTS)))
