"""Which fields hold on particles that did not shape them."""

from __future__ import annotations

import numpy as np

from ..forward import SufficientStatistics
from ..thresholds import FIELD_Z, MIN_FIELD_SHARE, MIN_FIELD_STRENGTH, MIN_FURTHER_FIELD_STRENGTH
from .projection import CONTRAST, RIGID, WIDTH


def held_out_scores(statistics: SufficientStatistics, precisions: np.ndarray) -> np.ndarray:
    """`(2, n, fields)` each field's overlap and gram, with pose and the fields before it integrated out."""
    grams = statistics.grams + np.diag(precisions)
    overlaps = statistics.overlaps + precisions * (np.arange(WIDTH) == CONTRAST)
    scores = np.empty((2, len(grams), WIDTH))
    for k in range(WIDTH):
        scores[:, :, k] = overlaps[:, k], grams[:, k, k] - precisions[k]
        slopes = grams[:, :, k] / grams[:, k, k, None]
        overlaps, grams = overlaps - slopes * overlaps[:, [k]], grams - slopes[:, :, None] * grams[:, None, k]
    return scores[..., RIGID:]


def count_fields(scores: np.ndarray, owners: np.ndarray, modes: int) -> int:
    """How many hold, from the first on. Rows of one of the `(n,)` owners are not independent.

    To first order a field is a mode, so one beyond the count of significant `modes` must be strong.
    """
    overlaps, grams = scores
    gains = (overlaps**2 / (1 + grams) - np.log1p(grams)) / 2  # in the log likelihood
    owners = np.unique(owners, return_inverse=True)[1]
    sums = np.array([np.bincount(owners, each) for each in gains.T])
    z = sums.mean(axis=1) / (sums.std(axis=1) + 1e-30) * np.sqrt(sums.shape[1])
    strengths = (overlaps**2 - grams).sum(axis=0) / (grams.sum(axis=0).clip(0) + 1e-6 * len(grams))
    least = np.where(np.arange(len(z)) < modes, MIN_FIELD_STRENGTH, MIN_FURTHER_FIELD_STRENGTH)
    holds = (z > FIELD_Z) & (strengths > least.clip(MIN_FIELD_SHARE * strengths[0]))
    return int(np.cumprod(holds).sum())
