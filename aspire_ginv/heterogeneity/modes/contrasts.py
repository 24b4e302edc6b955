"""The maps by which the conditions differ, as starts for the modes.

A change that follows the condition shows in a difference of means long before it shows in a covariance. It
is only a start: the mode must still hold on held-out particles, whose conditions it is not told.
"""

from __future__ import annotations

import numpy as np

from ...runtime.threads import thread_map
from ...volumes.shrinking import map_spectra
from ..forward import Columns, Gradient, infer
from .denoising import denoise_modes
from .sample import Sample, mode_overlaps

_MOST = 3  # which leaves most of the first modes random


def condition_contrasts(
    sample: Sample, rows: np.ndarray, mean: np.ndarray, normal: np.ndarray, focus: np.ndarray
) -> np.ndarray:
    """`(size, size, size, c)` the strongest differences among these rows' conditions, each of strength 1."""
    lattice, none = sample.lattice, np.zeros((*mean.shape, 0), np.float32)
    if sample.conditions is None:
        return none
    members = np.eye(sample.conditions.max() + 1)[sample.conditions]
    members -= np.average(members[rows], axis=0, weights=sample.weights[rows])
    variances, axes = np.linalg.eigh((members[rows].T * sample.weights[rows]) @ members[rows])
    if not (kept := variances > 1).any():
        return none
    # Uncorrelated contrasts, whose maps have equal noise.
    features = members @ (axes[:, kept] / np.sqrt(variances[kept])) * sample.weights[:, None]
    columns = Columns(lattice, mean, none)

    def backproject(task: tuple[int, np.ndarray]) -> np.ndarray:
        gradient = Gradient(lattice, features.shape[1])
        for own in sample.batches(task[1], columns.count):
            part = sample.sections.take(own)
            sums, slices = columns.slices(part)
            still = infer(sums, sample.prior.take(own)).means
            gradient.add(part, slices, features[own], still[:, :, None] * features[own, None])
        return gradient.maps()

    tasks, halves = sample.tasks(rows, 2), np.zeros((2, *mean.shape, features.shape[1]), np.float32)
    for (half, _), gradient in zip(tasks, thread_map(backproject, tasks)):
        halves[half] += gradient * focus[..., None]
    first, second = (map_spectra(half) / normal for half in halves)
    maps = denoise_modes(lattice, first + second, first - second, normal, focus)
    strengths, turn = np.linalg.eigh(mode_overlaps(map_spectra(maps), normal))
    order = np.argsort(-strengths)[: min(_MOST, (strengths > 0).sum())]
    return maps @ (turn[:, order] / np.sqrt(strengths[order])).astype(np.float32)
