"""From the ways in which the particles differ to bodies, their joints and a first guess of each move."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...runtime.progress import progress
from .borders import shift_borders
from .drivers import Driver
from .given import given_regions
from .joints import fit_joints
from .outline import Voxels
from .registration import pull_back
from .rigidity import Verdict, judge_cut
from .sample import BodySample
from .segmentation import Cut, Cutter
from .series import Series, reconstruct_series
from .skeleton import Skeleton


class Anatomy(NamedTuple):
    """Volumes are `(bodies, size, size, size)`, of each body's first copy at its mean place."""

    regions: np.ndarray  # from 0 to 1. With their copies they share out the box, solvent and all.
    masses: np.ndarray  # the body's density above the contour


class Found(NamedTuple):
    skeleton: Skeleton
    anatomy: Anatomy
    verdict: Verdict
    guesses: np.ndarray  # (n, slots) amplitudes, for all that the drivers cover


def find_parts(
    sample: BodySample, drivers: list[Driver], rows: np.ndarray, masks: dict[str, np.ndarray]
) -> Found:
    """`rows` are the sample's, among the drivers' values. `masks`, if any, are the parts, by their names."""
    series, group = _all_series(sample, [driver.take(rows) for driver in drivers]), sample.group
    maps = np.concatenate([sample.mean[None] * sample.window.support, *(one.plain for one in series)])
    voxels = Voxels(sample.window.lattice, (sample.sign * maps).max(axis=0))
    cutter = Cutter(voxels, series, group)
    cut = cutter.given(given_regions(voxels, masks, group)) if masks else cutter.find()
    held = _held_still(voxels, cut, series, sample)
    if not masks and len(cut.copies) == sum(map(len, cut.copies)) > 1:
        cut = shift_borders(cutter, cut, (cut.regions * held).sum(axis=0))
    masses = cut.regions * np.where(sample.sign * held > voxels.level, sample.sign * held / voxels.level, 0)
    # A body that has copies cannot be the frame that they all move in.
    order = sorted(range(len(masses)), key=lambda b: -masses[b].sum() * len(cut.copies[b]))
    order.insert(0, order.pop([len(cut.copies[b]) for b in order].index(1)))
    cut = Cut(cut.regions[order], [moves[order] for moves in cut.moves], [cut.copies[b] for b in order])
    verdict = judge_cut(cutter, cut)
    values = {driver.name: driver.values for driver in drivers}
    joints, guesses = fit_joints(cut, np.flatnonzero(verdict.moves).tolist(), series, voxels, values)
    symmetric = all(one.symmetric for one in series)
    groups = [
        voxels.keeping(region, group) if symmetric or not body else group[:1]
        for body, region in enumerate(cut.regions)
    ]
    regions = np.array([voxels.extended(region) for region in cut.regions])
    anatomy = Anatomy(regions, np.array([voxels.volume(masses[b]) for b in order]))
    return Found(Skeleton(cut.copies, groups, joints), anatomy, verdict, guesses)


def _all_series(sample: BodySample, drivers: list[Driver]) -> list[Series]:
    if not drivers:
        return []
    window, lattice = sample.window, sample.window.lattice
    left, grid = (
        sample.sections.take(np.arange(len(sample.halves))),
        lattice.transform(sample.mean[..., None]),
    )
    left.values -= left.transfer * lattice.project(grid, left.poses)
    made = (
        reconstruct_series(window, left, sample.mean, driver, sample.group)
        for driver in progress(drivers, "Mapping the changes")
    )
    return [one for one in made if one is not None]


def _held_still(voxels: Voxels, cut: Cut, series: list[Series], sample: BodySample) -> np.ndarray:
    """`(b, n)` each part's density, held still. In the mean, a part that moves far is smeared."""
    held = [
        [one.shares @ pull_back(one.plain, own, voxels.points)[:, 0] for own in moves]
        for one, moves in zip(series, cut.moves)
    ] or [[sample.mean[voxels.inside]]]
    return np.broadcast_to(np.mean(held, axis=0), cut.regions.shape)
