"""Lay one path through the population, from the best of a few starts."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree, shortest_path

from ...runtime.linalg import inverse
from ..likelihoods import Likelihoods
from ..thresholds import GAP_LOG_RATIO, MAX_RING_LINKS, MIN_RING_POINTS
from .gaps import gap_log_ratio
from .mixture import Mixture, leading, positive_part
from .paths import Path, differences, spline_basis

_RANKING_POSES, _RANKING_STEPS, _LAST_STEPS = 3000, 8, 6  # enough to rank the starts, and then to settle
_STRAIGHT_CONTROLS = 7  # a start with more could pass through two motions as if they were one
_FEWEST_LINKS = 3  # a line can bend through fewer
_NODES = 32  # of a start, which are respaced at once


class PointGraph(NamedTuple):
    """The points of a mixture, round its mean."""

    points: np.ndarray  # (k, m)
    weights: np.ndarray  # (k,)
    links: np.ndarray  # (l, 2) the neighbours with no gap between


def trace_path(
    likelihoods: Likelihoods, gaussian: Mixture, within: np.ndarray, direction: np.ndarray, graph: PointGraph
) -> Mixture:
    """One point and one path, in place of some of a `gaussian`'s scatter round its points.

    `within` is the states' `(m, m)` scatter, and `direction` a motion in it.
    """
    some = likelihoods.thinned(max(_RANKING_POSES // likelihoods.grams.shape[1], 1000))
    across = np.eye(len(direction)) - np.outer(direction, direction)
    variances, others = leading(across @ within @ across)
    lines = [direction]
    if variances[0] > 0.1 * direction @ within @ direction:  # two motions of like strength mix
        lines += [others[0], (direction + others[0]) / 2**0.5, (direction - others[0]) / 2**0.5]
    fits = [
        _line(gaussian, line).fitted(some, _RANKING_STEPS, most_controls=_STRAIGHT_CONTROLS) for line in lines
    ]
    if len(graph.links) >= _FEWEST_LINKS:
        fits += [
            _with_path(gaussian, path).fitted(some, _RANKING_STEPS)
            for path in (_along(graph), *_round(likelihoods, gaussian, graph))
        ]
    penalty = np.log(some.particles)  # the BIC's, for a control that bends the path in two directions
    best = max(fits, key=lambda fit: fit.log_likelihood - penalty * len(fit.paths[0].controls))
    best = best.fitted(likelihoods, _LAST_STEPS)
    alone = replace(best, points=best.marginal(0)[None] @ best.points, weights=best.marginal(1)[None])
    apart = best.points - alone.points
    return replace(alone, scatter=best.scatter + (apart.T * best.marginal(0)) @ apart)


def _line(gaussian: Mixture, direction: np.ndarray) -> Mixture:
    """Even along this direction, with the scatter's variance."""
    slope = gaussian.scatter @ direction / np.sqrt(direction @ gaussian.scatter @ direction + 1e-12)
    nodes = np.linspace(-1, 1, _NODES)[:, None] * 3**0.5 * slope
    return _with_path(gaussian, Path.through(nodes, 4, False))


def _along(graph: PointGraph) -> Path:
    """The way in which the graph is longest, by the distances along its links, as in Isomap."""
    distances = np.linalg.norm(graph.points[:, None] - graph.points, axis=2)
    steps = minimum_spanning_tree(distances).toarray()  # which bridges the gaps
    steps[tuple(graph.links.T)] = distances[tuple(graph.links.T)]
    centring = np.eye(len(steps)) - 1 / len(steps)
    places = leading(-centring @ shortest_path(steps, directed=False) ** 2 @ centring)[1][0]
    controls = int(np.clip(len(places) // 2 + 2, 4, 10))
    cells = ((places - places.min()) / (np.ptp(places) + 1e-30) * (_NODES - 3)).astype(int) + 1
    basis, bends = spline_basis(_NODES, controls, False)[cells], differences(controls, 2, False)
    normal = (basis.T * graph.weights) @ basis + 1e-3 * bends.T @ bends
    return Path(inverse(normal) @ (basis.T * graph.weights) @ graph.points, False, _NODES)


def _round(likelihoods: Likelihoods, gaussian: Mixture, graph: PointGraph) -> list[Path]:
    """A closed path, if the points lie in a ring."""
    if len(graph.points) < MIN_RING_POINTS or len(graph.links) > MAX_RING_LINKS * len(graph.points):
        return []
    ring = graph.points[shortest_tour(graph.points)]
    steps = np.linalg.norm(ring - np.roll(ring, 1, axis=0), axis=1)
    even = steps.max() < 2 * np.median(steps)
    return [_through(ring)] if even and _has_central_gap(likelihoods, gaussian, ring) else []


def _has_central_gap(likelihoods: Likelihoods, gaussian: Mixture, ring: np.ndarray) -> bool:
    """Whether a significant gap lies across the ring at its narrowest, as it does not across a surface."""
    k = len(ring)
    narrowest = int(np.linalg.norm(ring - np.roll(ring, -(k // 2), axis=0), axis=1).argmin())
    points = replace(
        gaussian,
        points=ring + gaussian.points[gaussian.weights.argmax()],
        weights=np.full(k, 1 / k),
        scatter=0 * gaussian.scatter,
    )
    return bool(
        gap_log_ratio(likelihoods, points, [(narrowest, (narrowest + k // 2) % k)])[0] > GAP_LOG_RATIO
    )


def _through(points: np.ndarray) -> Path:
    corners = np.concatenate([points, points[:1]])
    lengths = np.r_[0, np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1))]
    places = (np.arange(4 * len(points)) + 0.5) / (4 * len(points)) * lengths[-1]
    return Path.through(
        np.column_stack([np.interp(places, lengths, x) for x in corners.T]), len(points), True
    )


def _with_path(gaussian: Mixture, path: Path) -> Mixture:
    weights = np.outer(gaussian.weights, np.full(path.cells, 1 / path.cells))
    start = replace(gaussian, paths=(path,), weights=weights)
    return replace(
        start, scatter=positive_part(gaussian.scatter + gaussian.covariance - start.covariance)
    ).respaced(1)


def shortest_tour(points: np.ndarray) -> np.ndarray:
    """A closed order through a few points, in which no two steps could be uncrossed (2-opt)."""
    distances, k = np.linalg.norm(points[:, None] - points, axis=2), len(points)
    order = [0]
    while len(order) < k:
        order.append(min(set(range(k)) - set(order), key=distances[order[-1]].__getitem__))
    shorter = True
    while shorter:
        shorter = False
        for i, j in combinations(range(k), 2):
            a, b, c, d = order[i], order[(i + 1) % k], order[j], order[(j + 1) % k]
            if distances[a, c] + distances[b, d] < distances[a, b] + distances[c, d] - 1e-9:
                order[i + 1 : j + 1], shorter = order[j:i:-1], True
    return np.array(order)
