"""A test of unimodality: whether the population has a gap between two points, or one wide peak."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from ...runtime.threads import thread_map
from ..likelihoods import Likelihoods, Terms
from ..thresholds import GAP_LOG_RATIO, GAP_NOISE_FACTOR
from ..weights import fit_weights
from .mixture import Mixture

_LINE = np.linspace(-1, 2, 31)  # 0 is one point, and 1 the other


def neighbouring_pairs(points: np.ndarray) -> list[tuple[int, int]]:
    """Those with no third point in the ball between them: Gabriel's graph.

    In many dimensions that is nearly all, so a pair must also be in the shortest tree, or within twice the
    distance to a point's nearest.
    """
    squares = ((points[:, None] - points) ** 2).sum(axis=2)
    clear = (squares[:, None] + squares).min(axis=2) >= squares * (1 - 1e-9)
    nearest = (squares + np.diag(np.full(len(points), np.inf))).min(axis=1)
    near = (squares < 4 * nearest) | (minimum_spanning_tree(squares).toarray() > 0)
    return [(int(a), int(b)) for a, b in np.argwhere(np.triu(clear & (near | near.T), 1))]


def gap_log_ratio(likelihoods: Likelihoods, mixture: Mixture, pairs: list[tuple[int, int]]) -> np.ndarray:
    """For each pair, the log likelihood ratio of any density on their line against the best with one peak."""
    probabilities = mixture.terms(likelihoods).table(mixture.points, mixture.weights)
    sharper = mixture.terms(Likelihoods(*(part * np.float32(GAP_NOISE_FACTOR) for part in likelihoods)))

    def test(pair: tuple[int, int]) -> float:
        a, b = pair
        near = probabilities[:, a] + probabilities[:, b] > 1e-3
        line = mixture.points[a] + _LINE[:, None] * (mixture.points[b] - mixture.points[a])
        others = np.delete(mixture.points, [a, b], axis=0), np.delete(mixture.weights, [a, b])
        return _on_line(Terms(sharper.values[near]), line, others, int((~near).sum()))

    return np.array(list(thread_map(test, pairs)))


def _on_line(terms: Terms, line: np.ndarray, others: tuple[np.ndarray, np.ndarray], far: int) -> float:
    """The other points keep their proportions, and the `far` particles belong to those."""
    found = terms.table(np.concatenate([line, others[0]]))
    count, counts = len(line), np.r_[np.ones(len(found)), far]
    table = np.zeros((len(counts), count + 1), np.float32, "F")
    table[:-1, :count], table[-1, -1] = found[:, :count], 1
    table[:-1, -1] = found[:, count:] @ (others[1] / (others[1].sum() + 1e-30)).astype(np.float32)
    free, steps, single = fit_weights(table, counts)[1], np.arange(count), -np.inf
    for peak in (count // 3, 2 * count // 3, count // 2):
        # A density with one peak is a mixture of even ones that each reach from the peak (Khinchin).
        even = np.eye(count + 1, dtype=np.float32)
        even[:count, :count] = (steps[:, None] - steps) * (steps[:, None] - peak) <= 0
        single = max(single, fit_weights(((even / even.sum(axis=0)).T @ table.T).T, counts)[1])
        if free - single < GAP_LOG_RATIO / 2:
            break
    return free - single
