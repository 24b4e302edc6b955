"""The states' shares in each condition, with influence values that allow for all that is not known."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from ...runtime.linalg import inverse
from ..intervals import Estimate, Sampling
from ..likelihoods import Likelihoods, Terms, powers, unpack
from ..weights import fit_weights
from .mixture import Mixture
from .points import bic_penalty, joined

_PSEUDO_COUNT = 0.5  # Jeffreys's, which gives a state that a condition lacks an upper limit
_RIDGE = 1e-3  # for the directions that no particle sees
_OVERLAPPING = 2.0  # noise SDs between two points, within which their sum has one peak
_NEWTON_STEPS = 6  # from points that are nearly right


def own_shares(likelihoods: Likelihoods, mixture: Mixture, states: np.ndarray | None = None) -> Mixture:
    """With the shares that these particles give to the points, or to the `(j,)` nodes' states.

    Each keeps its spread along the paths.
    """
    shape = mixture.weights.shape
    states = np.indices(shape)[0].ravel() if states is None else states
    if (k := states.max() + 1) == 1 or not likelihoods.particles:
        return mixture
    within = mixture.weights / np.bincount(states, mixture.weights.ravel())[states].reshape(shape)
    table = replace(mixture, weights=within).means(likelihoods, np.eye(k)[states])
    counts = np.r_[np.ones(len(table)), np.full(k, _PSEUDO_COUNT)]
    shares = fit_weights(np.vstack([table, np.eye(k)]), counts)[0]
    return replace(mixture, weights=within * shares[states].reshape(shape))


def fit_conditions(likelihoods: Likelihoods, mixture: Mixture, sampling: Sampling) -> list[Mixture]:
    """One mixture of points for each condition: the points are shared, and the weights its own.

    Where states overlap, their places trade off against their shares, and EM crawls. These are Newton steps
    on the profile likelihood. Each mixture has the log likelihood of all.
    """
    parts = [likelihoods.take(rows) for rows in sampling.rows()]
    (k, m), first = mixture.points.shape, len(parts) * len(mixture.points)

    def at(points: np.ndarray) -> tuple[list[Mixture], float]:
        own = [own_shares(part, replace(mixture, points=points)) for part in parts]
        seen = (each.expect(each.terms(part), False) for each, part in zip(own, parts) if part.particles)
        return own, sum(each.log_likelihood for each in seen)

    mixtures, value = at(mixture.points)
    for _ in range(_NEWTON_STEPS if k > 1 else 0):
        information, slope = _information(likelihoods, mixtures, np.eye(k), sampling)
        free = slice(first + k * m)  # the noise was calibrated
        step = inverse(information[free, free]) @ slope[free]
        if step @ slope[free] < 0.05:
            break
        trials = (at(mixtures[0].points + share * step[first:].reshape(k, m)) for share in (1, 0.3))
        if (better := next((trial for trial in trials if trial[1] > value), None)) is None:
            break
        mixtures, value = better
    return [replace(each, log_likelihood=value) for each in mixtures]


def fit_fewest_points(likelihoods: Likelihoods, mixture: Mixture, sampling: Sampling) -> list[Mixture]:
    """`fit_conditions`, with overlapping points joined for as long as the BIC does not separate them.

    The search stops EM early and gives all conditions one weight, and a spare point makes up for either.
    """
    found, penalty = fit_conditions(likelihoods, mixture, sampling), bic_penalty(likelihoods)
    while (k := len(found[0].points)) > 2:
        pooled = pooled_mixture(found, sampling)
        distances = np.linalg.norm(pooled.points[:, None] - pooled.points, axis=2) + np.diag(
            np.full(k, np.inf)
        )
        if distances.min() > _OVERLAPPING:
            break
        a, b = np.unravel_index(distances.argmin(), distances.shape)
        groups = np.unique(np.where(np.arange(k) == a, b, np.arange(k)), return_inverse=True)[1]
        fewer = fit_conditions(likelihoods, replace(joined(pooled, groups), scatter=pooled.scatter), sampling)
        if found[0].log_likelihood - fewer[0].log_likelihood > penalty:
            break
        found = fewer
    return found


def pooled_mixture(mixtures: list[Mixture], sampling: Sampling) -> Mixture:
    """By the conditions' counts. One weight for all would let the clearer condition outvote the others."""
    weights = np.average([each.weights for each in mixtures], axis=0, weights=sampling.sizes())
    return replace(mixtures[0], weights=weights)


def estimate_shares(
    likelihoods: Likelihoods, mixtures: list[Mixture], states: np.ndarray, sampling: Sampling
) -> Estimate:
    """For one condition after another, the shares of the states, from 0, that the `(j,)` nodes belong to.

    The information is `Σ sᵢ sᵢᵀ`, where a particle's score s is the gradient of its log likelihood in its
    condition's log shares, in the states' places, and in the variance of its condition's noise.
    """
    from scipy.linalg import block_diag

    members = np.eye(states.max() + 1)[states]
    shares, n = np.array([each.weights.ravel() @ members for each in mixtures]), likelihoods.particles
    if members.shape[1] == 1:
        return Estimate(np.ones(len(mixtures)), np.zeros((n, len(mixtures))))
    information = _information(likelihoods, mixtures, members, sampling)[0]
    slopes = block_diag(*(np.diag(own) - np.outer(own, own) for own in shares))
    effects = inverse(information)[:, : shares.size] @ slopes
    influence = np.empty((n, shares.size))
    for rows, columns, scores in _all_scores(likelihoods, mixtures, members, sampling):
        influence[rows] = scores @ effects[columns]
    borders = np.hstack([_on_borders(each, states) for each in mixtures])
    return Estimate(shares.ravel(), np.vstack([influence, _prior(shares, len(effects)) @ effects, borders]))


def _information(
    likelihoods: Likelihoods, mixtures: list[Mixture], members: np.ndarray, sampling: Sampling
) -> tuple[np.ndarray, np.ndarray]:
    """And the gradient, both with the prior's part. `members` is `(j, k)` each node's state."""
    shares = np.array([each.weights.ravel() @ members for each in mixtures])
    size = shares.size + members.shape[1] * mixtures[0].points.shape[1] + len(mixtures)
    prior = _prior(shares, size)
    information, slope = prior.T @ prior, _PSEUDO_COUNT**0.5 * prior[: shares.size].sum(axis=0)
    for _, columns, scores in _all_scores(likelihoods, mixtures, members, sampling):
        information[np.ix_(columns, columns)] += scores.T @ scores
        slope[columns] += scores.sum(axis=0)
    return information, slope


def _prior(shares: np.ndarray, size: int) -> np.ndarray:
    """The scores of the pseudo-counts, and then of the ridge, for `(conditions, k)` shares."""
    from scipy.linalg import block_diag

    counts = block_diag(*(np.eye(len(own)) - own for own in shares)) @ np.eye(shares.size, size)
    return np.vstack([_PSEUDO_COUNT**0.5 * counts, _RIDGE**0.5 * np.eye(size)])


def _on_borders(mixture: Mixture, states: np.ndarray) -> np.ndarray:
    """`(pairs, k)` the share in the cells on both sides of a border, which may belong to either state.

    A landscape shows the bottom of a valley no better than its spline's step, which is two cells.
    """
    weights, grid, count = mixture.weights, states.reshape(mixture.weights.shape), states.max() + 1
    shares, each = np.zeros((count, count)), np.eye(count)
    for axis, path in enumerate(mixture.paths, 1):
        ahead = np.arange(1, path.cells + 1) % path.cells if path.closed else np.r_[1 : path.cells, -1]
        np.add.at(shares, (grid, grid.take(ahead, axis)), weights + weights.take(ahead, axis))
    return np.array(
        [(shares + shares.T)[a, b] * (each[a] - each[b]) for a, b in combinations(range(count), 2)]
    )


def _all_scores(
    likelihoods: Likelihoods, mixtures: list[Mixture], members: np.ndarray, sampling: Sampling
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Batches of rows, the parameters that bear on them, and their scores in those."""
    nodes, k = mixtures[0].nodes, members.shape[1]
    first = len(mixtures) * k
    last = first + k * nodes.shape[1]
    for number, (mixture, rows) in enumerate(zip(mixtures, sampling.rows())):
        columns, start = np.r_[number * k : (number + 1) * k, first:last, last + number], 0
        for batch in (
            mixture.terms(likelihoods.take(rows)).batches(max(len(nodes), last)) if len(rows) else []
        ):
            scores = _scores(batch, nodes, mixture.weights, members)
            yield rows[start : start + len(scores)], columns, scores
            start += len(scores)


def _scores(terms: Terms, nodes: np.ndarray, weights: np.ndarray, members: np.ndarray) -> np.ndarray:
    """`(n, k + k m + 1)`: `pₖ − shareₖ`, then `Σⱼ₌ₖ pⱼ rⱼ`, then `Σⱼ pⱼ (|rⱼ|² − tr G) / 2`; `r = b − Gz`."""
    probabilities, (b, grams) = (
        terms.probabilities(nodes, weights)[0].astype(float),
        unpack(terms.values.astype(float)),
    )
    n, g, _ = probabilities.shape
    of_states = probabilities @ members
    places = (probabilities @ (members[:, :, None] * nodes[:, None]).reshape(len(nodes), -1)).reshape(
        *of_states.shape, -1
    )
    moves = (of_states[..., None] * b[:, :, None] - places @ grams).sum(axis=1)
    pulled = (grams @ b[..., None])[..., 0]
    constant = (b**2).sum(axis=-1) - np.trace(grams, axis1=2, axis2=3)
    quadratic = np.concatenate(
        [-pulled, -(grams @ grams).reshape(n, g, -1), constant[..., None] / 2], axis=-1
    )
    widths = ((probabilities @ powers(nodes)) * quadratic).sum(axis=(1, 2))
    return np.column_stack([of_states.sum(axis=1) - weights.ravel() @ members, moves.reshape(n, -1), widths])
