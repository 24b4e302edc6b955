"""Direct Fourier reconstruction, as sums that add up over any split of the particles.

All maps come from these sums, from the small ones of the pose search to a half map of full size.
"""

from __future__ import annotations

import numpy as np
import scipy.fft

from ..compiled.backprojection import backproject_band
from ..compiled.shells import divide_by_weights, weights_by_shell
from ..images.frame import stretches
from ..runtime.threads import spans, thread_map
from .lattice import Lattice
from .sections import Sections, by_direction

_MOST_BANDS = 40  # enough for the threads. Thicker bands use more of each line of the grid that they fetch.
_STEADYING = 0.02  # of a shell's mean weight, added to each cell's: keeps thinly seen cells from blowing up
_SLAB_CELLS = 2**17  # solved in one task, whose arrays then stay in the cache
_COVERAGE_ROWS = 512  # copied at a time


def band_rings(radius: float) -> int:
    """How thick the bands of points are. From 2 on, a band's two neighbours never touch one cell."""
    return int(2 ** max(1, np.ceil(np.log2(radius / _MOST_BANDS))))


class Backprojector:
    """Σ transfer × image and Σ transfer², in a grid of `insertion` that takes 512 radius³ bytes.

    Sections lie at the lattice's points, or at other `(3, p)` `points` within its radius. If those come ring
    after ring, `band_rings` at a time, all threads share the work.
    """

    def __init__(
        self, lattice: Lattice, points: np.ndarray | None = None, cells: np.ndarray | None = None
    ) -> None:
        self.lattice, self.points = lattice, lattice.points if points is None else points
        self._radii = np.hypot(*self.points[:2])
        shape = (lattice.half, lattice.side, lattice.side, 4)
        self.cells = np.zeros(shape, np.float32) if cells is None else cells

    def backproject(self, sections: Sections, weights: np.ndarray | None = None) -> Backprojector:
        """Insert each section in its own pose, with any `(n,)` weights."""
        if weights is not None:
            roots = np.sqrt(weights, dtype=np.float32)[:, None]
            sections = Sections(sections.values * roots, sections.transfer * roots, sections.poses)
        return self.backproject_copies(sections, np.arange(len(sections)), sections.poses)

    def backproject_copies(self, sections: Sections, rows: np.ndarray, poses: np.ndarray) -> Backprojector:
        """Insert these `(m,)` rows, which may repeat, in these `(m, 3, 3)` poses.

        A band of frequencies fills a shell of the grid, which is small enough to stay in the cache while all
        sections pass. Every other band is inserted side by side, so the sums do not depend on the threads.
        """
        if not len(rows):
            return self
        order, bands = by_direction(poses), self._bands(*stretches(poses[:, :2]))
        poses, rows = np.ascontiguousarray(poses[order], np.float32), rows[order]
        values = np.ascontiguousarray(sections.values, np.complex64)
        transfer = np.ascontiguousarray(sections.transfer, np.float32)

        def insert(band: tuple[int, int]) -> None:
            backproject_band(
                self.cells.ravel(), len(self.cells), self.points, band, poses, rows, values, transfer
            )

        for apart in (bands[::-2], bands[-2::-2]):
            list((thread_map if len(apart) > 1 else map)(insert, apart))
        return self

    def _bands(self, least: float, most: float) -> list[tuple[int, int]]:
        """Runs of points, so wide that none comes within a cell's diagonal of the next but one."""
        radii, thickness = self._radii, band_rings(self._radii.max())
        if not (least > 0 and most * radii.max() < self.lattice.reach + 0.25):
            raise ValueError("the poses are not rotations")
        rings = (3**0.5 + radii.max() * (most - least)) / least
        steps = np.diff(radii // (thickness * np.ceil(rings / thickness)))
        edges = [0, *((np.flatnonzero(steps) + 1).tolist() if steps.min() >= 0 else ()), len(radii)]
        return list(zip(edges, edges[1:]))

    def solve(self) -> np.ndarray:
        """The `(size, size, size)` map of Σ transfer × image / Σ transfer². Its mean is arbitrary."""
        size, middle = self.lattice.size, self.lattice.half - 1
        reach, depth = min(middle, size), min(middle + 1, size)  # no more than one period of the padded box
        inner = middle - reach, reach + depth  # the first of those cells along x and y, and their count
        slabs = spans(depth, max(1, _SLAB_CELLS // (reach + depth) ** 2))
        each = thread_map if len(slabs) > 1 else map
        full = max(1, min(size, int(2 * self._radii.max())) - 2)  # the shells past it are only part filled
        parts = each(lambda slab: weights_by_shell(self._whole_planes(slab), slab.start, *inner, full), slabs)
        totals, counts = np.sum(list(parts), axis=0)
        floor = (_STEADYING * totals / counts.clip(1) + 1e-20).astype(np.float32)
        axis = np.arange(size) - size // 2
        # Interpolation has tapered the map. Along x and y, frequency 0 was not first, which turns the phases.
        gain = (np.sinc(axis / (2 * size)) ** -2).astype(np.float32)
        turned = (gain * np.exp(-1j * np.pi * reach * axis / size)).astype(np.complex64)
        mixed = np.empty((depth, size, size), np.complex64)  # z is still a frequency

        def invert_planes(slab: slice) -> None:
            spectra = divide_by_weights(self._whole_planes(slab), slab.start, *inner, floor)
            along_y = scipy.fft.ifft(spectra, 2 * size, axis=1, overwrite_x=True)[:, axis]
            along_x = scipy.fft.ifft(along_y, 2 * size, axis=2, overwrite_x=True).take(axis, axis=2)
            mixed[slab] = along_x * (turned[:, None] * turned)

        list(each(invert_planes, slabs))
        volume, gains = np.empty((size,) * 3, np.float32), np.float32(1 + _STEADYING) * gain[:, None, None]

        def invert_rows(rows: slice) -> None:
            volume[:, rows] = scipy.fft.irfft(mixed[:, rows], 2 * size, axis=0)[axis] * gains

        list(each(invert_rows, spans(size, max(1, _SLAB_CELLS // size**2))))
        return volume

    def _whole_planes(self, slab: slice) -> np.ndarray:
        """The plane z = 0 holds both halves of the spectrum, so it gets its own conjugate."""
        cells = self.cells[slab]
        if slab.start == 0:
            cells = cells.copy()
            cells[0] += cells[0, ::-1, ::-1] * np.array([1, -1, 1, 0], np.float32)
        return cells


class Coverage:
    """Σ weight × transfer² near each frequency of a map's `rfftn`."""

    def __init__(self, lattice: Lattice, points: np.ndarray | None = None) -> None:
        self._lattice, coarse = lattice, Lattice(lattice.size, lattice.reach // 2 + 1)
        self._sums = Backprojector(coarse, (lattice.points if points is None else points) / 2)

    def add(self, sections: Sections, weights: np.ndarray | None = None) -> None:
        self._sums.backproject(sections.posed(sections.poses[..., ::-1]), weights)  # `rfftn` halves x, not z

    def spectrum(self) -> np.ndarray:
        size, seen = self._lattice.size, self._sums.cells[..., 2].T
        most = min(self._lattice.radius, (size - 1) // 2)
        out, places = np.zeros((size, size, size // 2 + 1), np.float32), np.arange(-most, most + 1)
        middle = slice(len(seen) // 2 - most, len(seen) // 2 + most + 1)
        seen = seen[middle, middle, : most + 1].copy()
        seen[:, :, 0] += seen[::-1, ::-1, 0].copy()
        out[places[:, None], places, : most + 1] = seen
        return out


def coverage(
    lattice: Lattice,
    sections: Sections,
    rows: np.ndarray,
    weights: np.ndarray,
    points: np.ndarray | None = None,
) -> np.ndarray:
    """The `Coverage` of these rows."""
    total = Coverage(lattice, points)
    for span in spans(len(rows), _COVERAGE_ROWS):
        total.add(sections.take(rows[span]), weights[span])
    return total.spectrum()
