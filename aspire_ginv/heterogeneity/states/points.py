"""A Gaussian mixture with as many components as the BIC allows. Their means are called points."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...runtime.linalg import root
from ...settings import MOST_STATES
from ..likelihoods import Likelihoods, Terms, unpack
from ..thresholds import MATE_MISFIT, MIN_STATE_PARTICLES
from .mixture import Mixture, leading

_ROUNDS, _STEPS = 9, 8  # each round may double the points, and EM has nearly settled after eight steps


def grow_mixture(likelihoods: Likelihoods, start: Mixture) -> Mixture:
    """Split the points that have excess variance, and join those that the BIC does not separate."""
    mixture, terms = start, start.terms(likelihoods)
    penalty = bic_penalty(likelihoods)
    for _ in range(_ROUNDS):
        before = len(mixture.points)
        mixture = _split_points(mixture, terms, penalty / 2, min(before, MOST_STATES - before))
        if len(mixture.points) == before:
            break
        mixture = _at_nearest_mates(likelihoods, mixture.fitted(likelihoods, _STEPS, free=False))
        mixture = _pruned(mixture, terms, penalty)
        if len(mixture.points) <= before:
            break
    return mixture.fitted(likelihoods, _STEPS, free=False)


def split_to(likelihoods: Likelihoods, mixture: Mixture, count: int) -> Mixture:
    """This many points, whatever the BIC."""
    mixture = replace(mixture, scatter=0 * mixture.scatter)
    while len(mixture.points) < count:
        mixture = _split_points(mixture, mixture.terms(likelihoods), -1, 1).fitted(
            likelihoods, _STEPS, free=False
        )
    return mixture


def joined(mixture: Mixture, groups: np.ndarray) -> Mixture:
    """One point for each of the `(k,)` groups, from 0, at its mean. What they differed by becomes scatter."""
    members = np.eye(groups.max() + 1)[groups].T * mixture.weights
    weights = members.sum(axis=1)
    found = replace(mixture, points=members @ mixture.points / weights[:, None], weights=weights)
    return replace(found, scatter=mixture.scatter + mixture.covariance - found.covariance)


def bic_penalty(likelihoods: Likelihoods) -> float:
    """What the BIC asks of the log likelihood for one more point."""
    return (likelihoods.overlaps.shape[-1] + 1) / 2 * np.log(likelihoods.particles)


def _split_points(mixture: Mixture, terms: Terms, least_gain: float, most: int) -> Mixture:
    """A point becomes the two that have its particles' variance and third moment along one direction."""
    probabilities = terms.probabilities(mixture.points, mixture.weights)[0].reshape(-1, len(mixture.points))
    rows, found = terms.values.reshape(len(probabilities), -1), []
    b, grams = map(np.ascontiguousarray, unpack(rows))
    flat = grams.reshape(len(rows), -1)
    for point, column in zip(mixture.points, probabilities.T):
        shares = column * (column > min(0.01, column.max() / 2))
        scores = b - (grams.reshape(b.size, -1) @ point.astype(np.float32)).reshape(b.shape)
        gram = (shares @ flat).reshape(grams.shape[1:]).astype(float)
        whitening = np.linalg.inv(root(gram / shares.sum() + 1e-6 * np.eye(len(gram))))
        excess, directions = leading(
            whitening @ ((scores.T * shares) @ scores - gram) @ whitening.T / shares.sum()
        )
        direction = directions[0] @ whitening
        seen = (flat @ np.outer(direction, direction).astype(np.float32).ravel()).astype(float)
        along = scores @ direction
        variance = max(excess[0] * shares.sum() / (shares @ seen**2 + 1e-30), 0.01)
        skew = shares @ (along**2 * along) / (shares @ (seen**2 * seen) + 1e-30) / variance
        places = np.clip(skew / 2 + np.array([-1, 1]) * np.sqrt(skew**2 / 4 + variance), -30, 30)
        gain = shares.sum() * max(excess[0], 0) ** 2 / 4
        found.append((gain, point + places[:, None] * direction, np.abs(places[::-1]) / np.ptp(places)))
    chosen = [k for k in np.argsort([-gain for gain, *_ in found])[:most] if found[k][0] > least_gain]
    points = [np.delete(mixture.points, chosen, axis=0), *(found[k][1] for k in chosen)]
    weights = [np.delete(mixture.weights, chosen), *(found[k][2] * mixture.weights[k] for k in chosen)]
    return replace(mixture, points=np.concatenate(points), weights=np.concatenate(weights))


def _at_nearest_mates(likelihoods: Likelihoods, mixture: Mixture) -> Mixture:
    """Under a symmetry a point has mates, which are one state. It takes that nearest the fuller points."""
    overlaps = likelihoods.overlaps[:2000].astype(float)
    if overlaps.shape[1] == 1:
        return mixture
    order = np.argsort(-mixture.weights)
    points = mixture.points[order]
    for k in range(1, len(points)):
        # An equivalent meets each image at one pose as the point does at another, if the modes can show it.
        wanted = overlaps @ points[k]
        equivalents = np.linalg.lstsq(overlaps[:, 0], wanted, rcond=None)[0]
        missed = ((wanted - overlaps[:, 0] @ equivalents) ** 2).sum(axis=0)
        equivalents = equivalents.T[missed <= MATE_MISFIT * (wanted**2).sum(axis=0) + 1e-9]
        points[k] = equivalents[
            np.linalg.norm(equivalents[:, None] - points[:k], axis=2).min(axis=1).argmin()
        ]
    return replace(mixture, points=points, weights=mixture.weights[order])


def _pruned(mixture: Mixture, terms: Terms, penalty: float) -> Mixture:
    """Join each point to its nearest, the least loss first, while that loses less than the penalty."""
    while (k := len(mixture.points)) > 1:
        points, weights, own = mixture.points, mixture.weights, np.arange(k)
        nearest = (np.linalg.norm(points[:, None] - points, axis=2) + np.diag(np.full(k, np.inf))).argmin(
            axis=1
        )
        both = weights + weights[nearest]
        middles = (points * weights[:, None] + (points * weights[:, None])[nearest]) / both[:, None]
        table = terms.table(np.concatenate([points, middles]), np.r_[weights, both]).astype(float)
        total = table[:, :k].sum(axis=1, keepdims=True)
        left = (total - table[:, own] - table[:, nearest]).clip(0) + table[:, k:]
        losses = np.log(total / left).sum(axis=0)
        losses[weights * len(table) < MIN_STATE_PARTICLES] = -np.inf
        if losses.min() > penalty:
            break
        groups = np.where(own == losses.argmin(), nearest, own)
        mixture = replace(joined(mixture, np.unique(groups, return_inverse=True)[1]), scatter=mixture.scatter)
    return mixture
