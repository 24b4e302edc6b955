"""How far the moves of a partition account for the change, and whether each part moves as one."""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np

from ...runtime.linalg import root
from .misfit import leftover
from .moves import displacement_metric, twist_path
from .registration import improve_moves
from .segmentation import LEAST_EXPLAINED, Partition, Segmenter
from .series import Series

_CORE = 0.9  # of a region: its border holds two parts' density, which would pass for strain
_REDRAWS = 3  # take from a part the places that another swings through
_STEPS = 4  # of Gauss–Newton, from the whole part's moves


class Rigidity(NamedTuple):
    """Each is `(bodies,)`."""

    moves: np.ndarray  # bool: it moves significantly against the first
    explained: np.ndarray  # NaN where nothing changes. The first body's is that of the whole molecule.
    strain: np.ndarray  # as `part_strain`
    compositional: np.ndarray  # (1,) the share of the change that is compositional


def assess_rigidity(segmenter: Segmenter, split: Partition) -> Rigidity:
    """`explained = 1 − Σ region × leftover(all moves) / Σ region × leftover(the first body's alone)`."""
    voxels, count = segmenter.voxels, len(split.regions)
    moves, explained, strain = np.zeros(count, bool), np.full(count, np.nan), np.zeros(count)
    if not segmenter.series:
        return Rigidity(moves, explained, strain, np.zeros(1))
    pairs, covered = list(zip(segmenter.series, split.moves)), split.regions.sum(axis=0)
    before = np.array([leftover(voxels, one, np.ones_like(covered)[None], own[:1]) for one, own in pairs])
    after = (
        np.array([leftover(voxels, one, split.regions, own) for one, own in pairs]) if count > 1 else before
    )
    noise = sum(one.noise for one in segmenter.series)
    for body, region in enumerate([covered, *split.regions[1:]]):
        change = (before @ region).sum()
        if voxels.smooth(before.sum(axis=0) * region, widely=True).max() > noise and change > 0:
            explained[body] = np.clip(1 - (after @ region).sum() / change, 0, 1)
            seen = region * segmenter.movable
            moves[body] = body > 0 and (after * seen).sum() < (1 - LEAST_EXPLAINED) * (before * seen).sum()
    if moves.any():
        clear = segmenter.settle(split, _REDRAWS)
        clear.regions = clear.regions * split.regions
        strain[moves] = [part_strain(segmenter, clear, int(body)) for body in np.flatnonzero(moves)]
    compositional = (after * covered * (1 - segmenter.movable)).sum() / max((before * covered).sum(), 1e-30)
    return Rigidity(moves, explained, strain, np.clip([compositional], 0, 1))


def part_strain(segmenter: Segmenter, split: Partition, body: int) -> float:
    """The RMS by which the moves of a part's two halves differ, over that of the part's own move.

    It is halved across each principal axis, and the worst counts. Only a difference that grows with the
    move is taken, which leaves out most of the noise.
    """
    voxels, region = segmenter.voxels, split.regions[body]
    core = region > _CORE * region.max()
    points, masses = voxels.points[core], voxels.masses[core] + 1e-6
    centred = points - masses @ points / masses.sum()
    metric, gaps, ways = root(displacement_metric(points, masses) + 1e-9 * np.eye(6)), np.zeros(3), 0.0
    heights = centred @ np.linalg.eigh((centred.T * masses) @ centred)[1]
    for one, moves, movable in zip(segmenter.series, split.moves, segmenter.movable):

        def path(own: np.ndarray, one: Series = one, frame: np.ndarray = moves[0]) -> np.ndarray:
            return twist_path(np.linalg.inv(frame) @ own, one.shares) @ metric * np.sqrt(one.shares)[:, None]

        whole = path(moves[body])
        ways += (whole**2).sum()
        for axis, above in enumerate(heights.T > 0):
            halves = [moves[body], moves[body]]
            for _, (k, side) in product(range(_STEPS), enumerate((above, ~above))):
                halves[k] = improve_moves(one, halves[k], points[side], movable[core][side] + 1e-9)
            gaps[axis] += ((whole.T @ (path(halves[0]) - path(halves[1]))) ** 2).sum()
    return float(np.sqrt(gaps.max()) / ways)
