"""Bring the classes of joined refinements into one frame, so that a move of the whole map is no motion.

A class is moved only if one rigid move explains most of what sets its map apart. Where no column marks the
classes, particles are matched afresh to the map, and those whose poses share a rotation propose a class.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..volumes.lattice import Lattice
from ..volumes.reconstruction import Backprojector
from ..volumes.rotations import random_rotations, rotation_matrices, rotation_vectors
from ..volumes.sections import Sections
from .overlay import COARSE, MIN_Z, STAY, HalfMaps, Move, Overlay, centroid, lever
from .placing import Placer
from .sampling import PoseSampling

FEWEST_MEMBERS = 40  # of a class: its half maps are mostly holes with fewer
_LEFT = 1 / 3  # of the mismatch, after the move. Of a motion of half the molecule, a half would be left.
_SMALLEST_MOVE = 0.15  # voxels, or under 2°, as refinements' own errors are
_TURNS = 3000  # in each hand, for a search over all: one then lies within about 10° of any
_PEAKS = 4  # of that search, that are refined
_PROBES, _DIRECTIONS = 600, 400  # a class of one particle in 30 then has about 20 votes
_NEAR_RAD = np.radians(12)  # twice the error of a matched pose
_UNEVEN = 1.5  # the errors' greatest variance over their next, beyond which they may hide two classes
_STEPS = 5  # of EM: a particle's class is so certain that three settle it, but for two equal ones
_MOST_FRAMES = 6  # each costs a pass over the particles, and few tables join more refinements


class FrameMixture(NamedTuple):
    """Frames that no column marks. Each particle is of the one in which it best fits `volume`."""

    moves: list[Move]
    shares: np.ndarray  # (k,)
    volume: np.ndarray

    def log_odds(self, lattice: Lattice, sections: Sections) -> np.ndarray:
        """`(n, k)`, but for a constant in each row."""
        return _likelihoods(lattice, self.volume, sections, self.moves) + np.log(self.shares)


def align_classes(
    lattice: Lattice, classes: list[Sections], counts: np.ndarray, group: np.ndarray
) -> list[Move]:
    """For samples of classes of these sizes, the moves into the frame of that which shows the most."""
    maps = [HalfMaps(lattice, sections) for sections in classes]
    main = int(
        np.argmax(
            [count * each.signal @ np.arange(len(each.signal)) ** 2 for count, each in zip(counts, maps)]
        )
    )
    reference = HalfMaps(lattice, _spread(classes[main], group))
    return [STAY if k == main else _align(reference, each, group) for k, each in enumerate(maps)]


def find_frames(sampling: PoseSampling, sections: Sections, rng: np.random.Generator) -> FrameMixture:
    """The frames among whitened, posed sections. The first is their own."""
    mixture = FrameMixture(
        [STAY],
        np.ones(1),
        sampling.solve(Backprojector(sampling.lattice).backproject(_spread(sections, sampling.group))),
    )
    while len(mixture.moves) < _MOST_FRAMES:
        candidates = (
            _with_frame(sampling, sections, mixture, move, rng)
            for move in _proposals(sampling, sections, mixture)
        )
        if (larger := next(filter(None, candidates), None)) is None:
            break
        mixture = larger
    return mixture


def _align(reference: HalfMaps, copy: HalfMaps, group: np.ndarray) -> Move:
    overlay = Overlay(reference, copy)
    move = overlay.refine(STAY)
    mismatch, error = overlay.at(move)
    if mismatch - MIN_Z * error < _LEFT:  # no move from further off could leave much less
        return move if _explains(overlay, move) else STAY
    coarse = Overlay(reference, copy, COARSE * copy.lattice.radius)
    turns = random_rotations(np.random.default_rng(0), _TURNS)
    turns = np.concatenate([turns, -turns])
    shifts = centroid(copy) - turns @ centroid(reference)
    scores = np.concatenate(
        [coarse.correlation(*part) for part in zip(np.split(turns, 10), np.split(shifts, 10))]
    )
    peaks = [coarse.refine(Move(turns[k], shifts[k])) for k in np.argsort(-scores)[:_PEAKS]]
    move = _least_turn(overlay.refine(min([move, *peaks], key=overlay.at)), group)
    return move if _explains(overlay, move) else STAY


def _explains(overlay: Overlay, move: Move) -> bool:
    before, after = overlay.at(STAY)[0], overlay.at(move)[0]
    size = np.linalg.norm([*(_turn_vector(move.turn) * lever(overlay.lattice)), *move.shift])
    significantly = overlay.significance(move) > MIN_Z
    return bool(
        significantly
        and after < _LEFT * min(before, 1)
        and (size > _SMALLEST_MOVE or np.linalg.det(move.turn) < 0)
    )


def _proposals(sampling: PoseSampling, sections: Sections, mixture: FrameMixture) -> Iterator[Move]:
    """Moves by which matched poses differ from the given ones: a far cluster, then a lopsided near one."""
    probes, group = sections.take(slice(_PROBES)), sampling.group
    poses, shifts, _ = Placer(sampling, mixture.volume, _DIRECTIONS).place(probes)
    given, mirror = probes.poses.swapaxes(1, 2), np.diag([1, 1, -1]).astype(np.float32)
    changes = np.stack([given @ poses, given @ mirror @ poses])[:, :, None] @ group  # (2, n, g, 3, 3)

    def near(turn: np.ndarray, reach_rad: float = _NEAR_RAD) -> tuple[np.ndarray, np.ndarray]:
        """`(n,)` the probes whose change is this turn; and their changes."""
        own = changes[int(np.linalg.det(turn) < 0)]
        traces = np.einsum("ngij,ij->ng", own, turn)
        found = traces.max(axis=1) > 1 + 2 * np.cos(reach_rad)
        return found, own[found, traces[found].argmax(axis=1)]

    others = ~np.any([near(move.turn)[0] for move in mixture.moves], axis=0)
    flat = changes[:, others].reshape(2, -1, 9)
    votes = (flat @ flat[:, :: len(group)].swapaxes(1, 2) > 1 + 2 * np.cos(_NEAR_RAD)).sum(axis=1)
    expected = flat.shape[1] * _NEAR_RAD**3 / (6 * np.pi) + 1
    least = expected + 2 * MIN_Z * expected**0.5  # doubled, as the best of many is taken
    if votes.size and votes.max() > least:
        hand, best = np.unravel_index(votes.argmax(), votes.shape)
        members, turns = near(flat[hand, best * len(group)].reshape(3, 3))
        left, _, right = np.linalg.svd(turns.sum(axis=0))
        shift = np.linalg.lstsq(probes.poses[members, :2].reshape(-1, 3), -shifts[members].ravel(), 0.1)[0]
        yield _least_turn(Move(left @ right, shift), group)

    members, turns = near(STAY.turn, 2 * _NEAR_RAD)
    if members.sum() > FEWEST_MEMBERS:
        arm = lever(sampling.lattice)
        slides = -np.einsum("ni,nij->nj", shifts[members], probes.poses[members, :2])
        errors = np.hstack([rotation_vectors(turns) * arm, slides])
        variances, directions = np.linalg.eigh(np.cov(errors.T))
        if variances[-1] > _UNEVEN * variances[-2]:
            along = (errors - errors.mean(axis=0)) @ directions[:, -1]
            # Towards the longer tail, which is the smaller class. Two equal ones lie 2σ apart.
            step = 2 * along.std() * directions[:, -1] * (1 if (along**3).sum() > 0 else -1)
            yield Move(rotation_matrices(step[None, :3] / arm)[0], step[3:])


def _with_frame(
    sampling: PoseSampling, sections: Sections, mixture: FrameMixture, move: Move, rng: np.random.Generator
) -> FrameMixture | None:
    """The mixture with one more frame, by stochastic EM from `move`; or None if that is no class."""
    lattice, count = sampling.lattice, len(mixture.moves) + 1
    mixture = FrameMixture([*mixture.moves, move], np.full(count, 1 / count), mixture.volume)
    for step in range(_STEPS):
        odds = mixture.log_odds(lattice, sections)
        frames = (odds + rng.gumbel(size=odds.shape)).argmax(axis=1)
        if (counts := np.bincount(frames, minlength=count)).min() < FEWEST_MEMBERS:
            return None
        classes, moves = [sections.take(frames == k) for k in range(count)], mixture.moves
        if step % 2 == 0:  # the costly part, which need not keep pace
            reference = HalfMaps(lattice, _spread(classes[0], sampling.group))
            overlays = [Overlay(reference, HalfMaps(lattice, each)) for each in classes[1:]]
            moves = [STAY, *(overlay.refine(move) for overlay, move in zip(overlays, moves[1:]))]
        sums = Backprojector(lattice)
        for each, move in zip(classes, moves):
            sums.backproject(_spread(move.on_sections(lattice, each), sampling.group))
        mixture = FrameMixture(moves, counts / len(frames), sampling.solve(sums))
        if step in (0, _STEPS - 1):  # most proposals are no class, and show it at once
            pairs = ((sections.take((frames == k) | (frames == count - 1)), k) for k in range(count - 1))
            depth = min(_valley_z(lattice, mixture.volume, both, moves[k], moves[-1]) for both, k in pairs)
            if depth < (MIN_Z if step else 0):
                return None
    return mixture if _explains(overlays[-1], moves[-1]) and not _is_symmetry(reference, moves[-1]) else None


def _valley_z(lattice: Lattice, volume: np.ndarray, sections: Sections, one: Move, other: Move) -> float:
    """By how many standard errors fewer particles lie half way than at either end. Errors make one peak."""
    sections, move = one.on_sections(lattice, sections), one.inverse().then(other)
    path = [_part_of(move, -0.5), STAY, _part_of(move, 0.5), move, _part_of(move, 1.5)]
    counts = np.bincount(_likelihoods(lattice, volume, sections, path).argmax(axis=1), minlength=5)
    middle, end = counts[2], min(counts[1], counts[3])
    return float((end - middle) / (end + middle + 1) ** 0.5)


def _is_symmetry(maps: HalfMaps, move: Move) -> bool:
    """Whether the move nearly restores the map, as a part of it does not. Either pose is then as good."""
    overlay = Overlay(maps, maps)
    return overlay.at(move)[0] < max(overlay.at(_part_of(move, share))[0] for share in (0.1, 0.3, 0.5)) / 2


def _likelihoods(lattice: Lattice, volume: np.ndarray, sections: Sections, moves: list[Move]) -> np.ndarray:
    """`(n, k)` `Re⟨y, v⟩ - |v|² / 2`, for each whitened image y and its view v after each move."""
    grid, columns = lattice.transform(volume[..., None]), []
    for move in moves:
        moved = move.on_sections(lattice, sections)
        views = moved.transfer * lattice.project(grid, moved.poses)
        columns.append(((moved.values - views / 2) * views.conj()).real.sum(axis=1))
    return np.column_stack(columns)


def _spread(sections: Sections, group: np.ndarray) -> Sections:
    """Each in one of its equivalent poses, at random."""
    return sections.posed(sections.poses @ np.random.default_rng(0).choice(group, len(sections)))


def _least_turn(move: Move, group: np.ndarray) -> Move:
    turns = move.turn @ group
    return Move(turns[np.einsum("gii->g", turns).argmax()], move.shift)


def _turn_vector(turn: np.ndarray) -> np.ndarray:
    """`(3,)` radians. A mirror is left out."""
    return rotation_vectors(turn[None] * np.sign(np.linalg.det(turn)))[0]


def _part_of(move: Move, share: float) -> Move:
    return Move(rotation_matrices(share * _turn_vector(move.turn)[None])[0], share * move.shift)
