"""The sums of one full-size map, which all threads add to at once, and the map that they give."""

from __future__ import annotations

import numpy as np
import scipy.fft

from ..runtime.threads import spans, thread_map
from ..volumes.sections import Sections, by_direction
from .insertion import insert_band
from .reading import BAND_RINGS, SectionReader, stretches

# Of a shell's mean weight, added to each cell's. It keeps thinly seen cells from blowing up.
_STEADYING = 0.02


class FourierSums:
    """Σ transfer × image and Σ transfer², in a grid of `insertion`. It takes about 64 size³ bytes."""

    def __init__(self, reader: SectionReader, cells: np.ndarray | None = None) -> None:
        self.reader, self.half = reader, 2 * reader.reach + 2
        side = 2 * self.half - 1
        self.cells = np.zeros((self.half, side, side, 4), np.float32) if cells is None else cells

    def add(
        self, sections: Sections, rows: np.ndarray | None = None, poses: np.ndarray | None = None
    ) -> None:
        """Insert every section in its own pose, or these `rows` in these `poses`.

        A band of frequencies fills a shell of the grid, which is small enough to stay in the cache while all
        sections pass. Every other band is inserted side by side, so the sums do not depend on the threads.
        """
        if rows is None or poses is None:
            rows, poses = np.arange(len(sections)), sections.poses
        order, points = by_direction(poses), self.reader.points
        particles = (poses[order], rows[order], sections.values, sections.transfer)
        bands = self._bands(*stretches(poses[:, :2]))
        for apart in (bands[::-2], bands[-2::-2]):
            list(
                thread_map(
                    lambda band: insert_band(self.cells.ravel(), self.half, points, band, *particles), apart
                )
            )

    def _bands(self, least: float, most: float) -> list[tuple[int, int]]:
        """Runs of points, so wide that none comes within a cell's diagonal of the next but one."""
        if not 0 < least <= most <= self.reader.stretch + 1e-3:
            raise ValueError("the poses are not rotations")
        radii = np.hypot(*self.reader.points[:2])
        rings = (3**0.5 + radii.max() * (most - least)) / least
        numbers = radii // (BAND_RINGS * np.ceil(rings / BAND_RINGS))
        edges = [0, *(np.flatnonzero(np.diff(numbers)) + 1).tolist(), len(radii)]
        return list(zip(edges, edges[1:]))

    def solve(self) -> np.ndarray:
        """The `(size, size, size)` map Σ transfer × image / Σ transfer². Its mean is arbitrary."""
        size, middle = self.reader.frame.size_px, self.half - 1
        inner = slice(middle - size, middle + size)  # one period of the padded box
        squares = np.arange(-size, size, dtype=np.float32) ** 2
        across = squares[:, None] + squares

        def plane(z: int) -> tuple[np.ndarray, np.ndarray]:
            cells = self.cells[z]
            if z == 0:  # which holds both halves
                cells = cells + cells[::-1, ::-1] * np.array([1, -1, 1, 0], np.float32)
            return cells[inner, inner], (np.sqrt(across + np.float32(z * z)) + np.float32(0.5)).astype(
                np.intp
            )

        def shell_totals(z: int) -> np.ndarray:
            cells, shells = plane(z)
            return np.array([np.bincount(shells.ravel(), w, 2 * size) for w in (cells[..., 2].ravel(), None)])

        totals, counts = np.sum(list(thread_map(shell_totals, range(size))), axis=0)
        floor = (_STEADYING * totals / counts.clip(1) + 1e-20).astype(np.float32)
        floor[size - 1 :] = floor[size - 2]  # the last shells are only part filled
        axis = np.arange(size) - size // 2
        mixed = np.zeros((size, size, size), np.complex64)  # z is still a frequency

        def invert_plane(z: int) -> None:
            cells, shells = plane(z)
            spectrum = cells.view(np.complex64)[..., 0] * (1 / (cells[..., 2] + floor[shells]))
            along_y = scipy.fft.ifft(spectrum, axis=0, overwrite_x=True)[axis]
            mixed[z] = scipy.fft.ifft(along_y, axis=1, overwrite_x=True)[:, axis]

        list(thread_map(invert_plane, range(size)))
        # Interpolation has tapered the map. Along x and y, frequency 0 was in the middle, which flips signs.
        gain = (np.sinc(axis / (2 * size)) ** -2).astype(np.float32)
        signed, volume = (
            gain * np.where(axis % 2, -1, 1).astype(np.float32),
            np.empty(mixed.shape, np.float32),
        )

        def invert_rows(rows: slice) -> None:
            gains = (1 + _STEADYING) * gain[:, None, None] * signed[rows, None] * signed
            volume[:, rows] = scipy.fft.irfft(mixed[:, rows], 2 * size, axis=0)[axis] * gains

        list(thread_map(invert_rows, spans(size, 4)))
        return volume
