"""The poses and shifts that the search tries, and the box in which it builds maps."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..volumes.lattice import Lattice
from ..volumes.reconstruction import Backprojector
from ..volumes.rotations import random_rotations
from ..volumes.sections import Sections
from ..volumes.symmetry import round_part, symmetrise
from .matching import Matcher, ShiftSearch, asymmetric_unit, hemisphere

_FEWEST_SHARE = 1 / 4  # of the directions, that a symmetric map still gets: its views differ by finer detail


@dataclass
class PoseSampling:
    """What all starts share. Lengths are in the lattice's voxels."""

    lattice: Lattice
    support: np.ndarray  # (size, size, size)
    group: np.ndarray  # (g, 3, 3)
    transfer_power: np.ndarray  # (p,)
    shift_search: ShiftSearch
    spread: float  # of the offsets, along each axis

    def matcher(
        self, volume: np.ndarray, directions: int, cycles: float | None = None, turn: np.ndarray | None = None
    ) -> Matcher:
        """For about this many directions, or fewer under a symmetry. `turn` turns their grid."""
        units = len(self.group)
        poses = hemisphere(int(directions * max(1, units * _FEWEST_SHARE)))
        poses = asymmetric_unit(poses if turn is None else poses @ turn.astype(np.float32), self.group)
        return Matcher(self.lattice, volume, poses, cycles or self.lattice.radius, self.transfer_power, units)

    def shifted(self, sections: Sections, shifts: np.ndarray) -> Sections:
        return replace(sections, values=sections.values * self.lattice.ramps(shifts))

    def centre(self, sections: Sections, volume: np.ndarray) -> np.ndarray:
        """`(n, 2)` shifts that lay images of unknown pose on the map's round part."""
        view = self.lattice.project(
            self.lattice.transform(round_part(self.lattice, volume)[..., None]), np.eye(3)[None]
        )
        return self.shift_search.best(sections, view / 2, self.spread)

    def solve(self, sums: Backprojector) -> np.ndarray:
        volume, outside = self._symmetrise(sums.solve()), 1 - self.support
        return (volume - (volume * outside).sum() / outside.sum()) * self.support

    def _symmetrise(self, volume: np.ndarray) -> np.ndarray:
        """Groups such as D2 and O only swap and reverse the axes, which needs no interpolation."""
        turns = self.group.round()
        if len(turns) == 1 or np.abs(self.group - turns).max() > 1e-5:
            return symmetrise(self.lattice, volume, self.group)
        inner = volume[1:, 1:, 1:]  # the box is even, so its first planes have no opposites
        total = np.zeros_like(inner)
        for turn in turns[:, ::-1, ::-1]:
            swapped = inner.transpose(np.abs(turn).argmax(axis=1))
            total += np.flip(swapped, tuple(np.flatnonzero(turn.sum(axis=1) < 0)))
        return np.pad(total / len(turns), (1, 0), "edge")


def round_map(sampling: PoseSampling, sections: Sections, rng: np.random.Generator) -> np.ndarray:
    """The map that the images give if all poses are equally likely, once they are centred on it."""
    posed, shifts = sections.posed(random_rotations(rng, len(sections))), np.zeros((len(sections), 2))
    for _ in range(3):
        volume = round_part(
            sampling.lattice,
            sampling.solve(Backprojector(sampling.lattice).backproject(sampling.shifted(posed, shifts))),
        )
        shifts = sampling.centre(sections, volume)
    return volume
