"""The forward model's columns for a molecule with g subunits: a still molecule's, then m modes at each place.

The Gram matrix keeps the blocks between subunits, which overlap in projection.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import map_coordinates

from ...compiled.copies import CHANNELS, backproject_at_copies, slice_copies
from ...compiled.simd import scratch
from ...volumes.lattice import Lattice
from ...volumes.sections import Sections
from ..forward import (
    BLUR,
    MEAN,
    ROUND,
    STILL,
    Columns,
    Prior,
    SufficientStatistics,
    fitted_contrast,
    marginal,
)

_BATCH_BYTES = 2**22  # of slices, which should stay in the cache until they are used
_WIDE = 100.0  # a variance that holds no coefficient back
_USUAL_SDS = np.array([0.2, 0.1, 0.2])  # of the blur, the round part and the contrast, in real particles


@dataclass(frozen=True)
class Box:
    """A cube of `size` voxels of the `whole` lattice, whose `centre` is (x, y, z) from that one's."""

    whole: Lattice
    centre: np.ndarray
    size: int

    @cached_property
    def lattice(self) -> Lattice:
        zoom = self.size / self.whole.size
        return Lattice(self.size, self.size // 2 - 1, int((self.whole.half // 2 - 0.75) * zoom) + 1)

    @cached_property
    def sampling(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `slice_copies` takes it."""
        points, size = self.whole.points, self.whole.size
        return points * np.float32(self.size / size), points[:2].astype(np.int32), self.centre / size

    @property
    def voxels(self) -> np.ndarray:
        """`(size, size, size, 3)` x, y and z from the molecule's centre."""
        axis = self.lattice.axis
        return np.stack(np.meshgrid(axis, axis, axis, indexing="ij")[::-1], axis=-1) + self.centre

    def cut_from(self, other: Box, maps: np.ndarray) -> np.ndarray:
        """`(size, size, size, …)` maps of another box in this one, with 0 where that does not reach."""
        for axis, move in enumerate((self.centre - other.centre)[::-1]):
            places = np.arange(self.size) - self.size // 2 + move + other.size // 2
            maps = maps.take(places, axis, mode="clip")
            np.moveaxis(maps, axis, 0)[(places < 0) | (places >= other.size)] = 0
        return maps

    def rotated(self, volume: np.ndarray, rotation: np.ndarray, into: Box) -> np.ndarray:
        """A map of this box, rotated about the molecule's centre, in another box."""
        places = into.voxels @ rotation - self.centre + self.size // 2
        return map_coordinates(volume, np.moveaxis(places, -1, 0)[::-1], order=1)

    @property
    def surrounding(self) -> Box:
        """The whole lattice."""
        return Box(self.whole, np.zeros(3, int), self.whole.size)


class SubunitColumns:
    """From `(size, size, size, m)` modes of the first subunit in a `box`, and `(g, 3, 3)` rotations."""

    def __init__(self, box: Box, modes: np.ndarray, rotations: np.ndarray) -> None:
        self.box, self.rotations, self.modes = box, rotations, modes.shape[-1]
        self.count, self._grid = len(rotations) * self.modes, self.empty_grid()
        self._cells(self._grid)[:] = box.lattice.transform(modes)

    @property
    def batch(self) -> int:
        """How many particles to take at a time."""
        return max(12, _BATCH_BYTES // (8 * (STILL + self.count) * self.box.whole.count))

    def slices(self, sections: Sections, still: Columns | None) -> tuple[SufficientStatistics, np.ndarray]:
        """With `(n, c + 1, 2p)` the slices, and then the values.

        Sections that are residuals need no `still` molecule's columns, which is quicker.
        """
        first = 0 if still is None else STILL
        slices = np.empty((len(sections), first + self.count + 1, 2 * self.box.whole.count), np.float32)
        if still is not None:
            slices[:, :STILL] = still.slices(sections)[1][..., :STILL].swapaxes(1, 2)
        slice_copies(self._grid, *self._placing(sections), first, slices.view(np.complex64))
        slices[:, -1] = sections.values.view(np.float32)
        products = slices @ slices.swapaxes(1, 2)
        return SufficientStatistics(products[:, :-1, :-1].copy(), products[:, -1, :-1].copy()), slices

    def empty_grid(self) -> np.ndarray:
        lattice = self.box.lattice
        return scratch(lattice.side**2 * lattice.half * 2 * CHANNELS)

    def add_gradient(
        self, grid: np.ndarray, sections: Sections, slices: np.ndarray, first: np.ndarray, second: np.ndarray
    ) -> None:
        """As `Gradient.add`, for `(n, g m)` E[z] and `(n, c, g m)` E[t zᵀ]. All copies add to one grid."""
        mixing = np.concatenate([-second.swapaxes(1, 2), first[..., None]], axis=2, dtype=np.float32)
        backproject_at_copies(grid, *self._placing(sections), (mixing @ slices).view(np.complex64))

    def gradient_maps(self, grid: np.ndarray) -> np.ndarray:
        return self.box.lattice.adjoint(np.ascontiguousarray(self._cells(grid)))

    def _cells(self, grid: np.ndarray) -> np.ndarray:
        lattice = self.box.lattice
        return grid.view(np.complex64).reshape(lattice.side, lattice.side, lattice.half, -1)[
            ..., : self.modes
        ]

    def _placing(self, sections: Sections) -> tuple[int, tuple[np.ndarray, ...], np.ndarray, np.ndarray, int]:
        poses = (sections.poses[:, None] @ self.rotations).astype(np.float32)
        return self.box.lattice.half, self.box.sampling, poses, sections.transfer, self.modes


def wide_prior(n: int) -> Prior:
    """A changed subunit pulls the consensus pose with it, so a prior round that would bias the states."""
    return Prior.usual(n, np.full(STILL, _WIDE))


def usual_prior(n: int) -> Prior:
    """Holds the mean's own columns too, which a nearly round molecule cannot tell apart."""
    prior = wide_prior(n)
    prior.variances[[BLUR, ROUND, MEAN]] = _USUAL_SDS**2
    return prior


def contrasts_of(statistics: SufficientStatistics) -> np.ndarray:
    """`(n, 1)`."""
    return fitted_contrast(statistics, usual_prior(len(statistics.grams)))


def subunit_likelihoods(
    statistics: SufficientStatistics, contrasts: np.ndarray, noise_variance: float
) -> SufficientStatistics:
    """`(n, g m, g m)` and `(n, g m)` float32, with contrast and pose integrated out once for all subunits."""
    grams, overlaps = marginal(statistics, wide_prior(len(contrasts)))
    return SufficientStatistics(
        (grams * (contrasts[..., None] ** 2 / noise_variance)).astype(np.float32),
        (overlaps * (contrasts / noise_variance)).astype(np.float32),
    )
