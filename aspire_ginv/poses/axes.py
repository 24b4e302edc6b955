"""Whether posed particles have a symmetry, and where its axes lie.

Their map is made with no symmetry, and compared with itself under each symmetry operator. Only what both
copies have seen is compared, so poses that lie in one asymmetric unit do as well as any.
"""

from __future__ import annotations

from functools import partial
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from ..volumes.rotations import random_rotations, rotation_matrices, rotation_vectors
from .matching import hemisphere
from .overlay import COARSE, MIN_Z, STAY, HalfMaps, Move, Overlay, centroid

_MOST_LOST = 0.5  # beyond it, more of the molecule's shape breaks the symmetry than keeps it
# Axes that were not fitted keep nothing by accident, so there a quarter shows a symmetric core.
_MOST_LOST_AS_NAMED = 0.75
_PLAINLY_KEPT = 0.05  # axes that lose less lie within about 2° of the best, so none are sought
_NEARLY_KEPT = 1 / 3  # only axes near the right ones lose less, so none are sought far off
_DIRECTIONS, _SPINS = 600, 60  # 6° apart, each: an error of the axis counts twice in a half turn
_PEAKS = 3  # that are followed up, as a long molecule's own axis may outscore the true one at first
_ELEMENTS = 5  # of a large group, that guide the search
_ANY_TURNS = 24  # whose mean mismatch is good to a few percent
_OFF_CENTRE = 0.25  # voxels, which blur nothing at this resolution


class Axes(NamedTuple):
    """The particles' group is `turn R turnᵀ`, about `centre`.

    `lost` is the mismatch under the worst of those rotations, over that under random ones.
    """

    turn: np.ndarray  # (3, 3)
    centre: np.ndarray  # (3,) voxels
    lost: float
    error: float

    @property
    def lacking(self) -> bool:
        named = np.array_equal(self.turn, STAY.turn) and not self.centre.any()
        return self.lost - MIN_Z * self.error > (_MOST_LOST_AS_NAMED if named else _MOST_LOST)


def find_axes(maps: HalfMaps, group: np.ndarray) -> Axes:
    """The named `(g, 3, 3)` group's own axes, unless others lose significantly less, by half or more."""
    overlay = Overlay(maps, maps)
    named = judge_axes(overlay, group, STAY)
    if named.lost - named.error < _PLAINLY_KEPT:
        return named
    coarse, guides = (
        Overlay(maps, maps, COARSE * maps.lattice.radius + 1),
        partial(placed_elements, _guides(group)),
    )
    centres = [] if named.lost < _NEARLY_KEPT else [np.zeros(3), centroid(maps)]
    starts = [STAY, *(move for centre in centres for move in _search(coarse, group, centre))]
    best = max((coarse.refine(move, guides) for move in starts), key=partial(_kept, overlay, group))
    found = judge_axes(overlay, group, _tidied(overlay, group, overlay.refine(best, guides)))
    gain = named.lost - found.lost
    better = gain > named.lost / 2 and gain > MIN_Z * np.hypot(named.error, found.error)
    return found if better or (named.lacking and gain > 0) else named


def may_have_axes(maps: HalfMaps, group: np.ndarray) -> bool:
    """A quick first look, at low resolution and with no refinement."""
    coarse = Overlay(maps, maps, COARSE * maps.lattice.radius + 1)
    starts = [move for centre in (np.zeros(3), centroid(maps)) for move in _search(coarse, group, centre)]
    found = judge_axes(coarse, group, max(starts, key=partial(_kept, coarse, group)))
    return not found.lacking


def judge_axes(overlay: Overlay, group: np.ndarray, place: Move) -> Axes:
    anyhow = random_rotations(np.random.default_rng(0), _ANY_TURNS)
    usual = max(float(np.median(overlay.mismatch(*placed_elements(anyhow, place))[0])), 1e-6)
    mismatches, errors = overlay.mismatch(*placed_elements(group[1:], place))
    worst = (mismatches - MIN_Z * errors).argmax()
    return Axes(*place, float(mismatches[worst] / usual), float(errors[worst] / usual))


def placed_elements(group: np.ndarray, place: Move) -> tuple[np.ndarray, np.ndarray]:
    """The turns and shifts of these elements, once their axes are moved to `place`."""
    turns = place.turn @ group @ place.turn.T
    return turns, place.shift - turns @ place.shift


def _guides(group: np.ndarray) -> np.ndarray:
    return group[np.unique(np.linspace(1, len(group) - 1, _ELEMENTS).astype(int))]


def _kept(overlay: Overlay, group: np.ndarray, place: Move) -> float:
    return float(overlay.correlation(*placed_elements(_guides(group), place)).mean())


def _search(overlay: Overlay, group: np.ndarray, centre: np.ndarray) -> list[Move]:
    """The best directions for the axis of highest order, each with its best spin about that axis."""
    vectors = rotation_vectors(group[1:])
    angles = np.linalg.norm(vectors, axis=1)
    main = vectors[angles.argmin()] / angles.min()
    # The widest turn about it, since a small one fits any direction.
    widest = angles[np.abs(vectors @ main) > 0.999 * angles].max()
    frames = hemisphere(_DIRECTIONS).astype(float)
    turns = rotation_matrices(widest * frames[:, 2])
    scores = overlay.correlation(turns, centre - turns @ centre)
    upright = np.linalg.svd(main[None])[2][::-1]  # lays the main axis along z
    upright *= np.linalg.det(upright)
    count = (
        1 if (np.abs(vectors @ main) > 0.999 * angles).all() else _SPINS
    )  # a cyclic group has no other axis
    spins = rotation_matrices(np.outer(np.linspace(0, 2 * np.pi, count, endpoint=False), main))
    found = []
    for _ in range(_PEAKS):
        frame = frames[scores.argmax()]
        scores[np.abs(frames[:, 2] @ frame[2]) > np.cos(np.radians(20))] = -np.inf
        places = [Move(frame.T @ upright @ spin, centre) for spin in spins]
        found.append(max(places, key=partial(_kept, overlay, group)))
    return found


def _tidied(overlay: Overlay, group: np.ndarray, place: Move) -> Move:
    """Programs differ in which axis they lay along x, y and z. Such a choice is taken if it fits as well."""
    along_axis = (place.turn @ group @ place.turn.T).mean(axis=0)  # a cyclic group's centre is free to slide
    centre = place.shift - along_axis @ place.shift
    place = Move(place.turn, centre if np.linalg.norm(centre) > _OFF_CENTRE else np.zeros(3))
    square = max((Move(turn, place.shift) for turn in _square_turns()), key=partial(_kept, overlay, group))
    exact, tidy = (judge_axes(overlay, group, each) for each in (place, square))
    return square if tidy.lost < exact.lost + max(exact.error, _PLAINLY_KEPT / 5) else place


def _square_turns() -> list[np.ndarray]:
    """The 24 that lay x, y and z on one another."""
    turns = (
        np.array(rows) * signs for rows in permutations(np.eye(3)) for signs in product((1, -1), repeat=3)
    )
    return [turn for turn in turns if np.linalg.det(turn) > 0]
