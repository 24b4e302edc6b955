"""How far the moves of a cut account for the change, and whether each part moves as one."""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np

from .misfit import leftover
from .moves import displacement_metric, twist_path
from .registration import improve_moves
from .segmentation import LEAST_EXPLAINED, Cut, Cutter
from .series import Series

_SURE = 0.9  # of a region: its border holds two parts' density, which would pass for strain
_REDRAWS = 3  # take from a part the places that another swings through
_STEPS = 4  # of Gauss–Newton, from the whole part's moves


class Verdict(NamedTuple):
    """Each is `(bodies,)`."""

    moves: np.ndarray  # bool: it surely moves against the first
    explained: np.ndarray  # NaN where nothing changes. The first body's is that of the whole molecule.
    strain: np.ndarray  # as `part_strain`
    fading: np.ndarray  # (1,) the share of the change in which density comes and goes


def judge_cut(cutter: Cutter, cut: Cut) -> Verdict:
    """`explained = 1 − Σ region × leftover(all moves) / Σ region × leftover(the first body's alone)`."""
    voxels, count = cutter.voxels, len(cut.regions)
    moves, explained, strain = np.zeros(count, bool), np.full(count, np.nan), np.zeros(count)
    if not cutter.series:
        return Verdict(moves, explained, strain, np.zeros(1))
    pairs, covered = list(zip(cutter.series, cut.moves)), cut.regions.sum(axis=0)
    before = np.array([leftover(voxels, one, np.ones_like(covered)[None], own[:1]) for one, own in pairs])
    after = np.array([leftover(voxels, one, cut.regions, own) for one, own in pairs]) if count > 1 else before
    noise = sum(one.noise for one in cutter.series)
    for body, region in enumerate([covered, *cut.regions[1:]]):
        change = (before @ region).sum()
        if voxels.smooth(before.sum(axis=0) * region, widely=True).max() > noise and change > 0:
            explained[body] = np.clip(1 - (after @ region).sum() / change, 0, 1)
            seen = region * cutter.sight
            moves[body] = body > 0 and (after * seen).sum() < (1 - LEAST_EXPLAINED) * (before * seen).sum()
    if moves.any():
        clear = cutter.settle(cut, _REDRAWS)
        clear.regions = clear.regions * cut.regions
        strain[moves] = [part_strain(cutter, clear, int(body)) for body in np.flatnonzero(moves)]
    fading = (after * covered * (1 - cutter.sight)).sum() / max((before * covered).sum(), 1e-30)
    return Verdict(moves, explained, strain, np.clip([fading], 0, 1))


def part_strain(cutter: Cutter, cut: Cut, body: int) -> float:
    """The RMS by which the moves of a part's two halves differ, over that of the part's own move.

    It is halved across each principal axis, and the worst counts. Only a difference that grows with the
    move is taken, which leaves out most of the noise.
    """
    voxels, region = cutter.voxels, cut.regions[body]
    core = region > _SURE * region.max()
    points, masses = voxels.points[core], voxels.masses[core] + 1e-6
    centred = points - masses @ points / masses.sum()
    root, gaps, ways = (
        np.linalg.cholesky(displacement_metric(points, masses) + 1e-9 * np.eye(6)),
        np.zeros(3),
        0.0,
    )
    heights = centred @ np.linalg.eigh((centred.T * masses) @ centred)[1]
    for one, moves, sight in zip(cutter.series, cut.moves, cutter.sight):

        def path(own: np.ndarray, one: Series = one, frame: np.ndarray = moves[0]) -> np.ndarray:
            return twist_path(np.linalg.inv(frame) @ own, one.shares) @ root * np.sqrt(one.shares)[:, None]

        whole = path(moves[body])
        ways += (whole**2).sum()
        for axis, above in enumerate(heights.T > 0):
            halves = [moves[body], moves[body]]
            for _, (k, side) in product(range(_STEPS), enumerate((above, ~above))):
                halves[k] = improve_moves(one, halves[k], points[side], sight[core][side] + 1e-9)
            gaps[axis] += ((whole.T @ (path(halves[0]) - path(halves[1]))) ** 2).sum()
    return float(np.sqrt(gaps.max()) / ways)
