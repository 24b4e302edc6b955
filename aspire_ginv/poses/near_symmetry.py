"""A symmetry that the particles' map nearly has, though none was given.

A search cannot tell a pose from its mates under such a group. A change in one subunit is then seen in
every subunit's place, and passes for several states and motions.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..io.inputs.symmetry import point_group
from ..volumes.rotations import rotation_matrices, rotation_vectors
from ..volumes.sections import Sections
from .axes import Axes, find_axes, may_have_axes, placed_elements
from .overlay import HalfMaps, Move, Overlay

_MOST_LOST = 0.2  # of the shape, where an asymmetric molecule's best axis loses over a half
_LEAST_ENERGY = 20.0  # between two poses, in noise variances, at which a search confuses one in a hundred
_HIGHEST_ORDER = 14  # of an axis: at this resolution a ring of more subunits is smooth
_IMAGES = 200  # whose mean energy is good to a few percent
_ANGLES = 2.4 * np.arange(1, 13)  # the golden angle's multiples, which favour no order
_SUBGROUPS = {"T": ("D2", "C3"), "O": ("T", "C4"), "I2": ("T", "C5")}


class NearSymmetry(NamedTuple):
    name: str
    place: Move  # which lays a map about the named group's axes on the particles'
    kept: float  # the share of the map's shape that its worst rotation keeps
    confused: bool  # whether one image is too noisy to tell its pose from that pose's mates


def find_near_symmetry(maps: HalfMaps, sections: Sections) -> NearSymmetry | None:
    """The largest group whose mates are confused, or else the largest. `sections` made the `maps`."""
    found: dict[str, NearSymmetry] = {}
    for name, subgroups in _candidates().items():
        if all(each in found for each in subgroups) and may_have_axes(maps, group := point_group(name)):
            axes = find_axes(maps, group)
            if axes.lost + 2 * axes.error < _MOST_LOST and _is_discrete(maps, group, axes):
                place = Move(axes.turn, axes.centre)
                confused = _energy(maps, sections, group, place) < _LEAST_ENERGY
                found[name] = NearSymmetry(name, place, min(1 - axes.lost, 1), confused)
    return max(found.values(), key=lambda one: (one.confused, len(point_group(one.name))), default=None)


def _candidates() -> dict[str, tuple[str, ...]]:
    """Each group, after the subgroups that it needs."""
    orders = range(2, _HIGHEST_ORDER + 1)
    cyclic = {f"C{n}": tuple(f"C{k}" for k in range(2, n) if n % k == 0) for n in orders}
    return cyclic | {f"D{n}": (f"C{n}", "C2") for n in orders} | _SUBGROUPS


def _is_discrete(maps: HalfMaps, group: np.ndarray, axes: Axes) -> bool:
    """Whether other angles about the main axis lose far more. A rod or a disc is kept by any."""
    vectors, place, overlay = rotation_vectors(group[1:]), Move(axes.turn, axes.centre), Overlay(maps, maps)
    least = vectors[np.linalg.norm(vectors, axis=1).argmin()]
    turns = rotation_matrices(np.vstack([least, np.outer(_ANGLES, least / np.linalg.norm(least))]))
    mismatches, errors = overlay.mismatch(*placed_elements(turns, place))
    return bool(mismatches[0] + 2 * errors[0] < _MOST_LOST * mismatches[1:].mean())


def _energy(maps: HalfMaps, sections: Sections, group: np.ndarray, place: Move) -> float:
    """Between an image at its pose and at the most distinct mate, free of the maps' noise."""
    lattice, some = maps.lattice, sections.take(slice(_IMAGES))
    grids = [lattice.transform(volume[..., None]) for volume in maps.volumes]
    own, energies = [lattice.project(grid, some.poses) for grid in grids], []
    for move in map(Move, *placed_elements(group[1:], place)):
        poses, shifts = move.on_poses(some.poses)
        even, odd = (a - lattice.project(grid, poses) * lattice.ramps(-shifts) for a, grid in zip(own, grids))
        energies.append((some.transfer**2 * (even * odd.conj()).real).sum(axis=1).mean())
    return float(max(energies))
