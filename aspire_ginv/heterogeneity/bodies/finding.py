"""From the ways in which the particles differ to bodies, their joints and a first guess of each move."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...maps.halves import subtract_projections
from ...runtime.progress import progress
from .borders import shift_borders
from .given import given_regions
from .joints import fit_joints
from .latents import Latent
from .outline import Voxels
from .registration import pull_back
from .rigidity import Rigidity, assess_rigidity
from .sample import BodySample
from .segmentation import Partition, Segmenter
from .series import Series, reconstruct_series
from .skeleton import Skeleton


class BodyShapes(NamedTuple):
    """Volumes are `(bodies, size, size, size)`, of each body's first copy at its mean place."""

    regions: np.ndarray  # from 0 to 1. With their copies they share out the box, solvent and all.
    masses: np.ndarray  # the body's density above the contour


class Found(NamedTuple):
    skeleton: Skeleton
    shapes: BodyShapes
    rigidity: Rigidity
    guesses: np.ndarray  # (n, slots) amplitudes, of all the latents' rows


def find_parts(
    sample: BodySample, latents: list[Latent], rows: np.ndarray, masks: dict[str, np.ndarray]
) -> Found:
    """`rows` are the sample's, among the latents' values. `masks`, if any, are the parts, by their names."""
    series, group = _all_series(sample, [latent.take(rows) for latent in latents]), sample.group
    maps = np.concatenate([sample.mean[None] * sample.window.support, *(one.plain for one in series)])
    voxels = Voxels(sample.window.lattice, (sample.sign * maps).max(axis=0))
    segmenter = Segmenter(voxels, series, group)
    split = segmenter.given(given_regions(voxels, masks, group)) if masks else segmenter.find()
    held = _held_still(voxels, split, series, sample)
    if not masks and len(split.copies) == sum(map(len, split.copies)) > 1:
        split = shift_borders(segmenter, split, (split.regions * held).sum(axis=0))
    masses = split.regions * np.where(sample.sign * held > voxels.level, sample.sign * held / voxels.level, 0)
    # A body that has copies cannot be the frame that they all move in.
    order = sorted(range(len(masses)), key=lambda b: -masses[b].sum() * len(split.copies[b]))
    order.insert(0, order.pop([len(split.copies[b]) for b in order].index(1)))
    split = Partition(
        split.regions[order], [moves[order] for moves in split.moves], [split.copies[b] for b in order]
    )
    rigidity = assess_rigidity(segmenter, split)
    values = {latent.name: latent.values for latent in latents}
    joints, guesses = fit_joints(split, np.flatnonzero(rigidity.moves).tolist(), series, voxels, values)
    symmetric = all(one.symmetric for one in series)
    groups = [
        voxels.keeping(region, group) if symmetric or not body else group[:1]
        for body, region in enumerate(split.regions)
    ]
    regions = np.array([voxels.extended(region) for region in split.regions])
    shapes = BodyShapes(regions, np.array([voxels.volume(masses[b]) for b in order]))
    return Found(Skeleton(split.copies, groups, joints), shapes, rigidity, guesses)


def _all_series(sample: BodySample, latents: list[Latent]) -> list[Series]:
    if not latents:
        return []
    window, left = sample.window, sample.sections.take(np.arange(len(sample.halves)))
    subtract_projections(window, left, window.lattice.transform(sample.mean[..., None]))
    made = (
        reconstruct_series(window, left, sample.mean, latent, sample.group)
        for latent in progress(latents, "Mapping the changes")
    )
    return [one for one in made if one is not None]


def _held_still(voxels: Voxels, split: Partition, series: list[Series], sample: BodySample) -> np.ndarray:
    """`(b, n)` each part's density, held still. In the mean, a part that moves far is smeared."""
    held = [
        [one.shares @ pull_back(one.plain, own, voxels.points)[:, 0] for own in moves]
        for one, moves in zip(series, split.moves)
    ] or [[sample.mean[voxels.inside]]]
    return np.broadcast_to(np.mean(held, axis=0), split.regions.shape)
