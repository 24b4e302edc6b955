"""Whether one subunit's coefficients fall into states, with the other subunits integrated out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ...volumes.shrinking import as_seen
from ..forward import SufficientStatistics
from ..likelihoods import Likelihoods
from ..states.changes import Changes
from ..states.gaps import gap_log_ratio, neighbouring_pairs
from ..states.mixture import Mixture
from ..states.points import grow_mixture, joined
from ..thresholds import (
    GAP_LOG_RATIO,
    MODEL_ERROR_VARIANCE,
    MOST_SUBUNIT_STATES,
    SUBUNIT_END_SHARE,
    SUBUNIT_STATE_WIDTH,
)
from .learning import SubunitLearner


def one_by_one(likelihoods: SufficientStatistics, count: int) -> Likelihoods:
    """`n g` rows for `count` subunits, each with the others' coefficients standard normal."""
    grams, overlaps = likelihoods
    n, m = len(grams), grams.shape[1] // count
    covariances = np.linalg.inv(grams + np.eye(count * m))
    means = (covariances @ overlaps[..., None]).reshape(-1, m, 1)
    precisions = np.linalg.inv(np.einsum("ijajb->ijab", covariances.reshape(n, count, m, count, m)))
    precisions = precisions.reshape(-1, 1, m, m)
    return Likelihoods(
        (precisions - np.eye(m)).astype("f4"), (precisions @ means[:, None])[..., 0].astype("f4")
    )


def subunit_mixture(
    learner: SubunitLearner, joint: SufficientStatistics
) -> tuple[Mixture, np.ndarray] | None:
    """A point for each state, the commonest first, and the `(m, m)` basis that takes those to the modes.

    In that basis the noise has an SD of about 1. None if there are no distinct states, or too many.
    """
    likelihoods = one_by_one(joint, learner.arrangement.count)
    basis = likelihoods.noise_basis()
    likelihoods, changes, nothing = likelihoods.of(basis), _seen_changes(learner, basis), 0 * basis
    gaussian = Mixture(nothing[:1], (), np.ones(1), likelihoods.rough_covariance(), nothing).fitted(
        likelihoods, 6
    )
    cover = grow_mixture(likelihoods, replace(gaussian, scatter=MODEL_ERROR_VARIANCE * gaussian.scatter))
    pairs = neighbouring_pairs(cover.points)
    links = [
        pair
        for pair, gap in zip(pairs, gap_log_ratio(likelihoods, cover, pairs))
        if gap < GAP_LOG_RATIO and not _compositional_ends(cover, pair, changes)
    ]
    graph = coo_array((np.ones(len(links)), np.array(links, int).reshape(-1, 2).T), (len(cover.points),) * 2)
    count, groups = connected_components(graph)
    if not 2 <= count <= MOST_SUBUNIT_STATES:
        return None
    found = joined(cover, groups).fitted(likelihoods, 10)
    if found.log_likelihood - gaussian.log_likelihood < GAP_LOG_RATIO or _widest(found) > SUBUNIT_STATE_WIDTH:
        return None
    order = np.argsort(-found.weights)
    return replace(found, points=found.points[order], weights=found.weights[order]), basis


def _seen_changes(learner: SubunitLearner, basis: np.ndarray) -> Changes:
    """In the whole molecule's box, to which the scale of a place in it is tied."""
    box = learner.box
    mean = box.cut_from(box.surrounding, learner.sample.mean) * learner.support
    maps = np.concatenate([mean[..., None], learner.modes.mean(axis=0) @ basis.astype(np.float32)], axis=-1)
    seen = box.surrounding.cut_from(box, as_seen(box.lattice, maps, learner.normal))
    return Changes(seen[..., 0].copy(), seen[..., 1:].copy())


def _widest(mixture: Mixture) -> float:
    """The states' SD along the line between two neighbours, over its length."""
    steps = np.array(
        [np.subtract(*mixture.points[list(pair)]) for pair in neighbouring_pairs(mixture.points)]
    )
    variances = np.einsum("pa,ab,pb->p", steps, mixture.scatter, steps).clip(0)
    return float((np.sqrt(variances) / (steps**2).sum(axis=1)).max())


def _compositional_ends(mixture: Mixture, pair: tuple[int, int], changes: Changes) -> bool:
    """Whether density comes and goes between two points that are the two ends of that change."""
    start, end = mixture.points[list(pair)]
    spans_it = (end - start) @ (end - start) > SUBUNIT_END_SHARE * np.ptp(mixture.points @ (end - start))
    return bool(spans_it) and changes.is_compositional(start, end)
