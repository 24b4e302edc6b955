"""What every start of the search shares."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..volumes.lattice import Lattice
from ..volumes.reconstruction import Sums
from ..volumes.rotations import random_rotations
from ..volumes.sections import Sections
from ..volumes.symmetry import round_part, symmetrise
from .matching import Matcher, ShiftSearch


@dataclass
class Scene:
    """What all starts share. Lengths are in the lattice's voxels."""

    lattice: Lattice
    support: np.ndarray  # (size, size, size)
    group: np.ndarray  # (g, 3, 3)
    transfer_power: np.ndarray  # (p,)
    shift_search: ShiftSearch
    spread: float  # of the offsets, along each axis

    def matcher(self, volume: np.ndarray, poses: np.ndarray, cycles: float | None = None) -> Matcher:
        return Matcher(self.lattice, volume, poses, cycles or self.lattice.radius, self.transfer_power)

    def shifted(self, sections: Sections, shifts: np.ndarray) -> Sections:
        return replace(sections, values=sections.values * self.lattice.ramps(shifts))

    def centre(self, sections: Sections, volume: np.ndarray) -> np.ndarray:
        """`(n, 2)` shifts that lay images of unknown pose on the map's round part."""
        view = self.lattice.project(
            self.lattice.transform(round_part(self.lattice, volume)[..., None]), np.eye(3)[None]
        )
        return self.shift_search.best(sections, view / 2, self.spread)

    def solve(self, sums: Sums) -> np.ndarray:
        volume, outside = symmetrise(self.lattice, sums.solve(), self.group), 1 - self.support
        return (volume - (volume * outside).sum() / outside.sum()) * self.support


def round_map(scene: Scene, sections: Sections, rng: np.random.Generator) -> np.ndarray:
    """The map that the images give if all poses are equally likely, once they are centred on it."""
    posed, shifts = sections.posed(random_rotations(rng, len(sections))), np.zeros((len(sections), 2))
    for _ in range(3):
        volume = round_part(scene.lattice, scene.solve(Sums(scene.lattice).add(scene.shifted(posed, shifts))))
        shifts = scene.centre(sections, volume)
    return volume
