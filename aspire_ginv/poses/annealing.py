"""One ab initio start: from a random blob to a map, by projection matching on ever larger batches.

This is simulated annealing: a small batch's noise takes the map out of local optima, and a larger batch is a
lower temperature. Meanwhile the resolution rises (frequency marching), so that coarse features settle first.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..volumes.reconstruction import Backprojector
from ..volumes.rotations import random_rotations
from ..volumes.sections import Sections
from ..volumes.shrinking import map_spectra, to_maps
from ..volumes.symmetry import spread_over_group, symmetrise
from .sampling import PoseSampling

_DIRECTIONS, _FINE_DIRECTIONS = 120, 400  # 13° apart, which a noisy map cannot tell, and 7°
_LUMP_CYCLES = 2.5  # σ of the first map's spectrum: lumps the size of domains
_FIRST_BAND = 0.4  # of the lattice's radius: about five cycles, the least that shows a shape
_WIDENING = 0.9  # of the steps, after which the whole band is in use
_BATCH_GROWTH = 8  # the last batch over the first
_FEWEST_IMAGES = 30  # in a batch: below that, real maps are lost even when they are right
_INSERTED = 200  # sections leave few holes in the grid, so a smaller batch is repeated by symmetry
_POLISHING_STEPS, _POLISHING_BATCH = 4, 1200  # until the map's own noise no longer limits its agreement
_MEMORY = 0.6  # of the sums, from one step of polishing to the next


class Effort(NamedTuple):
    """`batch` is the last, without symmetry. Small ones escape local optima; large ones resist noise."""

    steps: int
    batch: int


_FURTHER = Effort(60, 400)  # for `carry_on`: about what a first start takes


def anneal(
    sampling: PoseSampling, sections: Sections, blob: np.ndarray, effort: Effort, rng: np.random.Generator
) -> np.ndarray:
    """A `(size, size, size)` map of these whitened sections, whose `round_map` is `blob`."""
    smooth = np.exp(-0.5 * (sampling.lattice.shells / _LUMP_CYCLES) ** 2).astype(np.float32)
    lumps = to_maps(map_spectra(rng.standard_normal(blob.shape, np.float32)) * smooth)
    lumps = symmetrise(sampling.lattice, lumps, sampling.group)
    state = _State(sampling, sections, blob * (1 + lumps / lumps.std()), sampling.centre(sections, blob), rng)
    bands = np.interp(np.linspace(0, 1, effort.steps), [0, _WIDENING], [_FIRST_BAND, 1])
    for batch, band in zip(_batches(sampling, effort, _BATCH_GROWTH), bands):
        state.step(batch, _DIRECTIONS, band)
    return state.polish()


def carry_on(
    sampling: PoseSampling, sections: Sections, volume: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """More steps with large batches, for a map that may have found the right shape too late to finish it."""
    state = _State(sampling, sections, volume, sampling.centre(sections, volume), rng)
    for batch in _batches(sampling, _FURTHER, 2):
        state.step(batch, _DIRECTIONS, 1)
    return state.polish()


def _batches(sampling: PoseSampling, effort: Effort, growth: float) -> list[int]:
    """Symmetry averages noise away, but the poses are then found among more look-alikes: hence the root."""
    last = effort.batch / len(sampling.group) ** 0.5
    return np.geomspace(max(last / growth, _FEWEST_IMAGES), last, effort.steps).astype(int).tolist()


class _State:
    """The map so far, and each image's shift."""

    def __init__(
        self,
        sampling: PoseSampling,
        sections: Sections,
        volume: np.ndarray,
        shifts: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self.sampling, self.sections, self.rng = sampling, sections, rng
        self.volume, self.shifts, self.sums = volume, shifts, Backprojector(sampling.lattice)

    def step(self, batch: int, directions: int, band: float, memory: float = 0) -> None:
        """Match a random batch to the map, and backproject it to a new map."""
        sampling, rng = self.sampling, self.rng
        rows = rng.permutation(len(self.sections))[:batch]
        part, turn = self.sections.take(rows), random_rotations(rng, 1)[0]
        matcher = sampling.matcher(self.volume, directions, band * sampling.lattice.radius, turn)
        scores, images = matcher.score(sampling.shifted(part, self.shifts[rows]))
        poses = matcher.orient(images, np.arange(len(rows)), scores.argmax(axis=1))
        self.shifts[rows] = sampling.shift_search.best(part, matcher.view(poses), sampling.spread)
        self.sums.cells *= memory
        copies = spread_over_group(poses, sampling.group, -(-_INSERTED // len(rows)), rng)
        self.sums.backproject_copies(sampling.shifted(part, self.shifts[rows]), *copies)
        self.volume = sampling.solve(self.sums)

    def polish(self) -> np.ndarray:
        for _ in range(_POLISHING_STEPS):
            self.step(_POLISHING_BATCH, _FINE_DIRECTIONS, 1, _MEMORY)
        return self.volume
