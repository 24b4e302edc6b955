"""How far the moves of a cut account for the change, and whether each part moves as one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .misfit import leftover
from .moves import displacement_metric, twist_path
from .registration import improve_moves
from .segmentation import LEAST_EXPLAINED, Cut, Cutter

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
        if moves[body]:
            strain[body] = part_strain(cutter, cut, body)
    fading = (before * covered * (1 - cutter.sight)).sum() / max((before * covered).sum(), 1e-30)
    return Verdict(moves, explained, strain, np.clip([fading], 0, 1))


def part_strain(cutter: Cutter, cut: Cut, body: int) -> float:
    """How far the turns of a part's two halves differ, over the part's own, across the worst of its axes."""
    voxels, region = cutter.voxels, cut.regions[body]
    core = region > 0.9 * region.max()
    points, masses = voxels.points[core], voxels.masses[core] + 1e-6
    centred = points - masses @ points / masses.sum()
    metric, worst = displacement_metric(points, masses), 0.0
    for axis in np.linalg.eigh((centred.T * masses) @ centred)[1].T:
        gap = way = 0.0
        for one, moves, sight in zip(cutter.series, cut.moves, cutter.sight):
            paths = []
            for side in (centred @ axis > 0, centred @ axis <= 0):
                own = moves[body]
                for _ in range(_STEPS):
                    own = improve_moves(one, own, points[side], sight[core][side] + 1e-9)
                paths.append(twist_path(np.linalg.inv(moves[0]) @ own, one.shares))
            apart, mean = paths[0] - paths[1], (paths[0] + paths[1]) / 2
            gap += one.shares @ ((apart @ metric) * apart).sum(axis=1)
            way += one.shares @ ((mean @ metric) * mean).sum(axis=1)
        worst = max(worst, np.sqrt(gap / way))
    return worst
