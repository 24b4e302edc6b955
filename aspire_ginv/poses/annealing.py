"""One start: from a random blob to a map, by matching and reconstructing while the matches cool."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..volumes.reconstruction import Sums
from ..volumes.rotations import random_rotations
from ..volumes.sections import Sections
from ..volumes.shrinking import map_spectra, to_maps
from ..volumes.symmetry import spread_over_group, symmetrise
from .matching import hemisphere
from .scene import Scene

_FEWEST_DIRECTIONS, _DIRECTIONS, _FINE_DIRECTIONS = 40, 120, 400
_HEAT = 0.2  # at first, as a share of the spread of an image's scores
_COOLING = 0.7  # of the steps
_FIRST_BAND = 0.6  # of the lattice's radius
_MEMORY = 0.6
_POLISHING_STEPS, _POLISHING_BATCH = 5, 1500


class Effort(NamedTuple):
    """Small batches shake the map out of wrong shapes, and large ones see through more noise."""

    steps: int
    batch: int


_FURTHER = Effort(80, 250)


def anneal(
    scene: Scene, sections: Sections, blob: np.ndarray, effort: Effort, rng: np.random.Generator
) -> np.ndarray:
    """A `(size, size, size)` map of these whitened sections, whose `round_map` is `blob`."""
    smooth = np.exp(-0.5 * (scene.lattice.shells / 2.5) ** 2).astype(np.float32)
    lumps = to_maps(map_spectra(rng.standard_normal(blob.shape, np.float32)) * smooth)
    lumps = symmetrise(scene.lattice, lumps, scene.group)
    state = _State(scene, sections, blob * (1 + lumps / lumps.std()), scene.centre(sections, blob), rng)
    for done in np.linspace(0, 1, effort.steps):
        band = min(1, _FIRST_BAND + done * (1 - _FIRST_BAND) / _COOLING)
        state.step(effort.batch, _direction_count(scene), band, _HEAT * max(0, 1 - done / _COOLING))
    return state.polish()


def carry_on(scene: Scene, sections: Sections, volume: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """More cold steps, for a map that may have found the right shape too late to finish it."""
    state = _State(scene, sections, volume, scene.centre(sections, volume), rng)
    for _ in range(_FURTHER.steps):
        state.step(_FURTHER.batch, _direction_count(scene), 1, 0)
    return state.polish()


def _direction_count(scene: Scene) -> int:
    return max(_DIRECTIONS // len(scene.group), _FEWEST_DIRECTIONS)


class _State:
    """The map so far, and each image's shift."""

    def __init__(
        self,
        scene: Scene,
        sections: Sections,
        volume: np.ndarray,
        shifts: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self.scene, self.sections, self.volume, self.shifts, self.rng = scene, sections, volume, shifts, rng
        self.sums = Sums(scene.lattice)

    def step(self, batch: int, directions: int, band: float, heat: float) -> None:
        """Match a random batch, with Gumbel noise on its scores, and blend it into the map."""
        scene, rng = self.scene, self.rng
        rows = rng.permutation(len(self.sections))[:batch]
        part = self.sections.take(rows)
        grid = hemisphere(directions) @ random_rotations(rng, 1).astype(np.float32)
        matcher = scene.matcher(self.volume, grid, band * scene.lattice.radius)
        scores, images = matcher.score(scene.shifted(part, self.shifts[rows]))
        if heat:
            scores += heat * scores.std(axis=1, keepdims=True) * rng.gumbel(size=scores.shape)
        poses = matcher.orient(images, np.arange(len(rows)), scores.argmax(axis=1))
        self.shifts[rows] = scene.shift_search.best(part, matcher.view(poses), scene.spread)
        self.sums.cells *= _MEMORY
        self.sums.add(
            scene.shifted(part, self.shifts[rows]).posed(spread_over_group(poses, scene.group, 1, rng)[1])
        )
        self.volume = scene.solve(self.sums)

    def polish(self) -> np.ndarray:
        for _ in range(_POLISHING_STEPS):
            self.step(_POLISHING_BATCH, _FINE_DIRECTIONS, 1, 0)
        return self.volume
