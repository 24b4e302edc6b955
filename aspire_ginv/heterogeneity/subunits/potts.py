"""The moments of a prior over patterns, and the Potts model that has given ones."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ...runtime.threads import thread_map
from .patterns import DRAWS, PatternModel, PatternSpace

WEIGHT_SD_KT = 5.0  # of a prior that only keeps an empty state, or perfect agreement, finite
_PRIOR_DRAWS = 32, 100_000, 1_000_000  # for each particle, and at least and at most in all
_GROUPS = 16  # of chains, whose scatter gives the sampler's error
_MOST_STEPS = 40


class PriorMoments(NamedTuple):
    """Of the statistics T."""

    means: np.ndarray  # (width,)
    covariance: np.ndarray  # (width, width)
    errors: np.ndarray  # (any, width) rows whose products add up to the covariance of the means, if drawn


def prior_moments(model: PatternModel, typical: np.ndarray, rng: np.random.Generator) -> PriorMoments:
    """Where there are too many patterns to sum over, chains start from `(n, g)` typical ones."""
    space = model.space
    if space.listed is not None:
        shares = softmax(space.listed_statistics @ model.weights)
        means = shares @ space.listed_statistics
        apart = space.listed_statistics - means
        return PriorMoments(means, (apart.T * shares) @ apart, np.zeros((0, space.width)))
    chains = int(np.clip(_PRIOR_DRAWS[0] * len(typical), *_PRIOR_DRAWS[1:])) // (DRAWS * _GROUPS)
    starts = np.resize(rng.permutation(typical), (_GROUPS, chains, typical.shape[1]))
    centre = space.statistics(starts[0]).mean(axis=0)

    def work(task: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        values = space.statistics(model.draw_from_prior(*task)).reshape(-1, space.width) - centre
        return values.mean(axis=0, dtype=float), (values.T @ values).astype(float) / len(values)

    seeds = rng.integers(2**63, size=(_GROUPS, chains))
    firsts, seconds = map(np.array, zip(*thread_map(work, zip(starts, seeds))))
    means = firsts.mean(axis=0)
    errors = (firsts - means) / (_GROUPS * (_GROUPS - 1)) ** 0.5
    return PriorMoments((centre + means).clip(0), seconds.mean(axis=0) - np.outer(means, means), errors)


def potts_weights(
    space: PatternSpace, target: np.ndarray, typical: np.ndarray, n: int, rng: np.random.Generator
) -> tuple[np.ndarray, PriorMoments]:
    """The likeliest for n patterns with these `(potts,)` mean statistics, by Newton's steps."""
    potts, ridge = space.potts, 1 / (n * WEIGHT_SD_KT**2)
    changed = target[: space.k - 1] / space.arrangement.count
    weights = space.independent(np.r_[1 - changed.sum(), changed].clip(1e-6))
    for _ in range(_MOST_STEPS):
        whole = prior_moments(PatternModel(space, np.empty((space.k, 0)), weights), typical, rng)
        means, errors = whole.means[:potts], whole.errors[:, :potts]
        covariance = whole.covariance[:potts, :potts] + ridge * np.eye(potts)
        slope = target - means - ridge * weights[:potts]
        step = np.linalg.solve(covariance, slope)
        weights[:potts] += step / max(1, 2 * (step @ slope) ** 0.5, np.abs(step).max())
        if step @ slope < (1e-3 if len(errors) else 1e-8):  # whose square is then the error
            break
    return weights[:potts], PriorMoments(means, covariance, errors)
