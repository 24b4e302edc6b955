"""Which modes hold on particles that did not shape them.

Noise makes modes too, and they look strong on the particles that they were fitted to. On other particles,
a real mode's amount varies more than noise would make it. How much that is, is measured: each image's
residual also meets the modes at a random pose, where real ice, neighbours and noise weigh the same.

An error of the mean map, or of all the poses near one view, also holds on other particles. But it gives
particles of one view the same amount, so only what varies within a view counts.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..runtime.threads import thread_map
from ..volumes.rotations import random_rotations
from ..volumes.sections import Sections
from .columns import BLUR, MEAN, MODE_COUNT, MODES, ROUND, Columns, Evidence

_SURE = 4.0  # standard errors
_FAINTEST = 0.3  # of the noise variance: real particles of a rigid molecule vary by about so much
_CONTROLS = 4
_FREE = 100.0
_NEAR = 8  # particles


class Trial(NamedTuple):
    """For each mode, in units of the noise variance, given the modes before it."""

    excess: np.ndarray  # the variance within a view at the true pose, beyond that at a random one
    error: np.ndarray  # the standard error of that
    background: np.ndarray  # the variance at a random pose, beyond that of the model's noise

    @property
    def holds(self) -> np.ndarray:
        return self.excess > np.maximum(_SURE * self.error, _FAINTEST * (1 + self.background))

    @property
    def is_background(self) -> np.ndarray:
        """True of a mode that is there at any pose, as the particle's neighbours are."""
        return ~self.holds & (self.background > np.maximum(_SURE * self.error, _FAINTEST))


def try_modes(
    columns: Columns,
    sections: Sections,
    centres: np.ndarray,
    variances: np.ndarray,
    weights: np.ndarray,
    rng: np.random.Generator,
) -> Trial:
    """`sections` are held-out particles, with their priors' `(n, c)` centres and `(n,)` weights."""
    # Left free, these take up a mode that only tells strong, sharp or well posed particles from the rest.
    variances = variances.copy()
    variances[[MEAN, BLUR, ROUND]] = _FREE
    amounts = _standard_amounts(columns.marginal(sections, centres, variances, MODES))
    true = amounts * (amounts - _foretold_by_view(amounts, sections.poses[:, 2], weights))
    still = columns.fit(sections, centres, variances)[1].means
    still[:, MODES] = 0
    residuals = replace(sections, values=sections.values - columns.explain(sections, still))

    def control_at(poses: np.ndarray) -> np.ndarray:
        evidence = columns.marginal(residuals.posed(poses), 0 * centres, 0 * variances, MODES)
        return _standard_amounts(evidence) ** 2

    controls = list(thread_map(control_at, [random_rotations(rng, len(sections)) for _ in range(_CONTROLS)]))
    shares = weights / weights.sum()
    control = np.mean(controls, axis=0)
    level, differences = np.maximum(shares @ control, 1), true - control
    # The measured spread, scaled to what it would be if the mode were noise.
    spread = np.sqrt(shares @ (differences - shares @ differences) ** 2)
    spread /= np.maximum(shares @ true / level, 1)
    return Trial(shares @ true - level, spread * np.sqrt(shares @ shares), level - 1)


def _foretold_by_view(amounts: np.ndarray, directions: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`(n, m)` the mean amounts of the other particles that are seen along nearly the same axis."""
    cosines = np.abs(directions @ directions.T)
    np.fill_diagonal(cosines, -1)
    near = np.argpartition(-cosines, _NEAR, axis=1)[:, :_NEAR]
    return np.einsum("ij,ijm->im", weights[near], amounts[near]) / weights[near].sum(axis=1)[:, None].clip(1)


def _standard_amounts(evidence: Evidence) -> np.ndarray:
    """`(n, m)` each mode's amount given those before it, scaled to variance 1 if it is only noise."""
    grams, overlaps = evidence.grams.astype(float), evidence.overlaps.astype(float)
    amounts = np.empty_like(overlaps)
    for k in range(MODE_COUNT):
        amounts[:, k] = overlaps[:, k] / np.sqrt(np.maximum(grams[:, k, k], 1e-12))
        share = grams[:, :, k] / (grams[:, k, k, None] + 1)
        overlaps = overlaps - share * overlaps[:, k, None]
        grams = grams - share[:, :, None] * grams[:, None, k]
    return amounts
