"""Direct Fourier reconstruction, as sums that add up over any split of the particles."""

from __future__ import annotations

import numpy as np

from .lattice import Lattice
from .sections import Sections
from .slicing import backproject

_STEADYING = 0.02  # of a shell's typical weight: keeps thinly seen directions from blowing up


class Sums:
    """Transfer × image and transfer², inserted into a lattice's grid."""

    def __init__(self, lattice: Lattice) -> None:
        self.lattice = lattice
        self.cells = np.zeros((lattice.side, lattice.side, lattice.half, 4), np.float32)

    def add(self, sections: Sections, weights: np.ndarray | None = None) -> Sums:
        lattice, transfer = self.lattice, sections.transfer
        weighted = transfer if weights is None else transfer * weights[:, None].astype(np.float32)
        values = sections.values * weighted
        backproject(
            self.cells.ravel(), lattice.half, lattice.points, sections.poses, values, weighted * transfer
        )
        return self

    def solve(self) -> np.ndarray:
        """The `(size, size, size)` map, unfiltered. Its mean over the box is arbitrary."""
        lattice = self.lattice
        cells = self.cells[..., :3].copy()
        # The plane x = 0 holds both halves.
        cells[:, :, 0] += cells[::-1, ::-1, 0] * np.array([1, -1, 1], np.float32)
        weights, shells = cells[..., 2], lattice.grid_shells
        typical = np.bincount(shells.ravel(), weights.ravel()) / np.bincount(shells.ravel()).clip(1)
        weights += (_STEADYING * typical + 1e-20).astype(np.float32)[shells]
        cells[..., :2] /= weights[..., None]
        return lattice.invert(np.ascontiguousarray(cells[..., :2]).view(np.complex64))[..., 0]


def coverage(lattice: Lattice, sections: Sections, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The summed transfer² near each frequency of a map's `rfftn`, for these rows and their weights."""
    radius, size = lattice.radius, lattice.size
    cells = np.zeros((2 * radius + 3, 2 * radius + 3, radius + 2, 4), np.float32)
    for start in range(0, len(rows), 512):
        part = sections.take(rows[start : start + 512])
        squares = part.transfer**2 * weights[start : start + 512, None].astype(np.float32)
        backproject(cells.ravel(), radius + 2, lattice.points / 2, part.poses, part.values, squares)
    seen = cells[..., 2]
    seen[:, :, 0] += seen[::-1, ::-1, 0].copy()
    out, places = np.zeros((size, size, size // 2 + 1), np.float32), np.arange(-radius, radius + 1)
    out[np.ix_(places, places, np.arange(radius + 1))] = seen[1:-1, 1:-1, :-1]
    return out
