"""The states' shares, with intervals that allow for all that is not known of the states."""

from __future__ import annotations

import numpy as np
from scipy.special import expit, logit

from ..likelihoods import Likelihoods, Terms, powers, unpack
from .mixture import Mixture


def share_table(likelihoods: Likelihoods, mixture: Mixture, states: np.ndarray) -> dict[str, np.ndarray]:
    """`share`, `share_low` and `share_high` of the states, from 0, that the mixture's `(j,)` nodes belong to.

    The covariance is the inverse of `Σ sᵢ sᵢᵀ`, where a particle's score s is the gradient of its log
    likelihood in the states' log shares, in their places, and in the variance of the noise. To that is
    added `_on_borders`. The interval is of the log odds.
    """
    members = np.eye(states.max() + 1)[states]
    shares, k = mixture.weights.ravel() @ members, members.shape[1]
    if k == 1:
        return dict.fromkeys(("share", "share_low", "share_high"), np.ones(1))
    nodes = mixture.nodes
    information = 0.0
    for batch in mixture.terms(likelihoods).batches(max(len(nodes), k * nodes.shape[1])):
        scores = _scores(batch, nodes, mixture.weights, members)
        information = information + scores.T @ scores
    covariance = np.linalg.inv(information + 1e-3 * np.eye(len(scores.T)))[:k, :k]
    slopes = (np.eye(k) - shares) / (1 - shares)[:, None]
    borders = (_on_borders(mixture, states) ** 2).sum(axis=1) / (shares * (1 - shares)) ** 2
    reach = 1.96 * np.sqrt(np.einsum("ka,ab,kb->k", slopes, covariance, slopes) + borders)
    return {
        "share": shares,
        "share_low": expit(logit(shares) - reach),
        "share_high": expit(logit(shares) + reach),
    }


def _on_borders(mixture: Mixture, states: np.ndarray) -> np.ndarray:
    """`(k, k)` the share in the cells on both sides of the border between two states, taken as an SD.

    A landscape shows the bottom of a valley no better than its spline's step, which is two cells.
    """
    weights, grid, count = mixture.weights, states.reshape(mixture.weights.shape), states.max() + 1
    shares = np.zeros((count, count))
    for axis, path in enumerate(mixture.paths, 1):
        ahead = np.arange(1, path.cells + 1) % path.cells if path.closed else np.r_[1 : path.cells, -1]
        np.add.at(shares, (grid, grid.take(ahead, axis)), weights + weights.take(ahead, axis))
    return (shares + shares.T) * (1 - np.eye(count))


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
