"""Which modes hold on particles that did not shape them.

Noise makes modes too, and they look strong on the particles that they were fitted to. On other particles,
a real mode's coefficient varies more than noise would make it. How much that is, is measured: each image's
residual also meets the modes at a random pose, where real ice, neighbours and noise weigh the same.

An error of the mean map, or of all the poses near one view, also holds on other particles. But it gives
particles of one view the same coefficient, so only what varies within a view counts.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..runtime.threads import thread_map
from ..volumes.rotations import random_rotations
from .columns import BLUR, MEAN, MODES, ROUND, Columns, Evidence, Prior, infer, marginal, residuals
from .sample import Sample

_SURE = 4.0  # standard errors: one false mode in some thousands of runs
_CONTROLS = 4  # random poses, whose mean then adds only a quarter to the test's variance
_FREE = 100.0  # a prior variance that holds nothing back
_NEAR = 8  # particles whose mean stands for their view


class ModeTest(NamedTuple):
    """For each mode, in units of the noise variance, given the modes before it."""

    excess: np.ndarray  # the variance within a view at the true pose, beyond that at a random one
    error: np.ndarray  # the standard error of that
    background: np.ndarray  # the variance at a random pose, beyond that of the model's noise

    @property
    def holds(self) -> np.ndarray:
        return self.excess > _SURE * self.error

    @property
    def is_background(self) -> np.ndarray:
        """True of a mode that is there at any pose, as the particle's neighbours are."""
        return ~self.holds & (self.background > np.maximum(_SURE * self.error, 0.3))


def try_modes(columns: Columns, sample: Sample, rows: np.ndarray, rng: np.random.Generator) -> ModeTest:
    """On these held-out rows."""
    # Left free, these take up a mode that only tells strong, sharp or well posed particles from the rest.
    prior = Prior(sample.prior.centres, sample.prior.variances.copy())
    prior.variances[[MEAN, BLUR, ROUND]] = _FREE

    def measure(task: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """`(1 + controls, n, m)` scores at the true pose, and then at the random ones."""
        own, poses = task
        part = sample.sections.take(own)
        evidence, slices = columns.slices(part)
        still = infer(evidence, prior.take(own)).means
        still[:, MODES] = 0
        left = replace(part, values=residuals(part, slices, still))
        controls = (columns.evidence(left.posed(others)) for others in poses)
        found = [Evidence(grams[:, MODES, MODES], overlaps[:, MODES]) for grams, overlaps in controls]
        return np.array([standard_scores(each) for each in (marginal(evidence, prior.take(own)), *found)])

    tasks = [
        (own, random_rotations(rng, _CONTROLS * len(own)).reshape(_CONTROLS, -1, 3, 3))
        for own in sample.batches(rows, columns.count)
    ]
    scores = np.concatenate(list(thread_map(measure, tasks)), axis=1)
    return compare_scores(scores[0], scores[1:], sample.sections.poses[rows, 2], sample.weights[rows])


def compare_scores(
    scores: np.ndarray, controls: np.ndarray, directions: np.ndarray, weights: np.ndarray
) -> ModeTest:
    """`excess = E[u (u − ū)] − max(E[c²], 1)`, for `(n, m)` scores u, their view's mean ū and `(k, n, m)`
    controls c."""
    true = scores * (scores - _foretold_by_view(scores, directions, weights))
    shares, control = weights / weights.sum(), (controls**2).mean(axis=0)
    level, differences = np.maximum(shares @ control, 1), true - control
    # The measured spread, scaled to what it would be if the mode were noise.
    spread = np.sqrt(shares @ (differences - shares @ differences) ** 2)
    spread /= np.maximum(shares @ true / level, 1)
    return ModeTest(shares @ true - level, spread * np.sqrt(shares @ shares), level - 1)


def _foretold_by_view(scores: np.ndarray, directions: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`(n, m)` the mean scores of the other particles that are seen along nearly the same axis."""
    cosines = np.abs(directions @ directions.T)
    np.fill_diagonal(cosines, -1)
    near = np.argpartition(-cosines, _NEAR, axis=1)[:, :_NEAR]
    return np.einsum("ij,ijm->im", weights[near], scores[near]) / weights[near].sum(axis=1)[:, None].clip(1)


def standard_scores(evidence: Evidence) -> np.ndarray:
    """`(n, m)` each mode's overlap given the modes before it, scaled to variance 1 if it is only noise."""
    grams, overlaps = evidence.grams.astype(float), evidence.overlaps.astype(float)
    scores = np.empty_like(overlaps)
    for k in range(overlaps.shape[1]):
        scores[:, k] = overlaps[:, k] / np.sqrt(np.maximum(grams[:, k, k], 1e-12))
        share = grams[:, :, k] / (grams[:, k, k, None] + 1)
        overlaps = overlaps - share * overlaps[:, k, None]
        grams = grams - share[:, :, None] * grams[:, None, k]
    return scores
