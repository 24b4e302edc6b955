"""How strong the noise really is, which every probability and error bar rests on."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...runtime.linalg import root
from ...runtime.threads import thread_map
from ...volumes.rotations import random_rotations
from ..forward import MODES, infer, residuals
from .folds import FoldModes
from .sample import FOLDS

_CALIBRATING_ROWS = 5000  # which give the noise variance to 2% from one mode, and closer from more


def noise_variance(folds: FoldModes, rows: np.ndarray) -> float:
    """`Σ |b|² / Σ tr G` of the modes at random poses, in residuals of a draw from each image's posterior.

    Those are pure noise if the model is right. Whitening has counted the motion as noise, so this is below 1.
    """
    sample, columns = folds.sample, folds.columns
    rows = rows[:: -(-len(rows) // _CALIBRATING_ROWS)]  # the first may all be of one data collection

    def measure(task: tuple[int, np.ndarray]) -> np.ndarray:
        rng, totals, own_columns = np.random.default_rng(task[1][:1]), np.zeros(2), columns[task[0]]
        for own in sample.batches(task[1], own_columns.count):
            part = sample.sections.take(own)
            sums, slices = own_columns.slices(part)
            means, covariances = infer(sums, sample.prior.take(own))
            draws = root(covariances) @ rng.standard_normal((*means.shape, 1))
            left = replace(part, values=residuals(part, slices, means + draws[:, :, 0]))
            grams, overlaps = own_columns.sufficient_statistics(left.posed(random_rotations(rng, len(own))))
            totals += (overlaps[:, MODES] ** 2).sum(), np.einsum("ikk->", grams[:, MODES, MODES])
        return totals

    found, expected = np.sum(list(thread_map(measure, sample.tasks(rows, FOLDS))), axis=0)
    return float(found / expected)
