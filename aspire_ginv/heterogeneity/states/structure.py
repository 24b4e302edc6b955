"""How many points and paths the population has: found one independent part at a time, then fitted together.

While one part is sought, the others stand in as Gaussian scatter. A mixture of points is fitted first. If
gaps separate all of them, they are states. If some are linked, a path is laid through them.

A change that breaks a symmetry is seen mixed with its mates, which pass for gaps and further motions.
It gets one path at most, and beside a path only compositional states that keep the symmetry.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from ..likelihoods import Likelihoods
from ..thresholds import (
    GAP_LOG_RATIO,
    MIN_SHARE_IN_WIDE_STATES,
    MODEL_ERROR_VARIANCE,
    MOTION_Z,
    PATH_RESIDUAL_VARIANCE,
)
from .changes import Changes
from .gaps import gap_log_ratio, neighbouring_pairs
from .mixture import Mixture, leading
from .points import grow_mixture, joined
from .tracing import PointGraph, trace_path

_SEARCH_POSES = 20_000  # particles × poses: more would find only states too small to give a map
_DENSE = 3  # pairs of neighbours for each point, which is more than a surface has
_MOST_PARTS = 5  # paths: with their bends, so many fill the modes that there can be
_CLEAR, _BLIND = 0.5, 20.0  # noise variances at which a path's shape shows, and a widening that hides it


class Structure(NamedTuple):
    mixture: Mixture  # the points, with the two strongest paths
    further: tuple[Mixture, ...]  # one for each other path

    @classmethod
    def still(cls, modes: int) -> Structure:
        nothing = np.zeros((modes, modes))
        return cls(Mixture(np.zeros((1, modes)), (), np.ones(1), nothing, nothing), ())


def find_structure(likelihoods: Likelihoods, changes: Changes) -> Structure:
    """The likelihoods are in a basis in which the noise has a standard deviation of about 1."""
    some, m = (
        likelihoods.thinned(max(_SEARCH_POSES // likelihoods.grams.shape[1], 2500)),
        changes.modes.shape[-1],
    )
    nothing = np.zeros((m, m))
    left = Mixture(np.zeros((1, m)), (), np.ones(1), likelihoods.rough_covariance(), nothing).fitted(some, 4)
    paths: list[Mixture] = []
    for _ in range(_MOST_PARTS):
        known = sum((path.covariance for path in paths), nothing)
        states, compositions, graph = _states(some, changes, replace(left, known=known))
        direction = _moving_direction(states.scatter, changes, paths, states, some.particles)
        if direction is None and not paths:
            direction = _through_wide_states(graph)
        if direction is None or (paths and some.breaks_symmetry):
            break
        path = trace_path(some, compositions, states.scatter, direction, graph)
        paths.append(path)
        left = replace(left, scatter=path.scatter)
    if paths and some.breaks_symmetry:
        states = _symmetric_states(some, states)
    return _together(some, states, paths)


def _symmetric_states(likelihoods: Likelihoods, states: Mixture) -> Mixture:
    """Join those whose difference breaks the symmetry. A part that moves far seems lost at its mate."""
    links = [
        (a, b)
        for a, b in combinations(range(len(states.points)), 2)
        if likelihoods.of((states.points[a] - states.points[b])[:, None]).breaks_symmetry
    ]
    groups = _linked_groups(np.array(links, int).reshape(-1, 2), len(states.points))
    return joined(states, groups) if links else states


def _states(
    likelihoods: Likelihoods, changes: Changes, gaussian: Mixture
) -> tuple[Mixture, Mixture, PointGraph]:
    """A point for each group between gaps; one for each composition; and all points of the commonest."""
    # A Gaussian is a poor stand-in for a clear path, and points would fit that path again.
    variances, directions = leading(gaussian.known)
    blind = (directions.T * np.where(variances > _CLEAR, _BLIND * variances, variances)) @ directions
    scatter = MODEL_ERROR_VARIANCE * (gaussian.scatter + gaussian.known)
    points = grow_mixture(likelihoods, replace(gaussian, scatter=scatter, known=blind))
    pairs, links = _links(likelihoods, changes, points)
    points = replace(points, known=gaussian.known)
    states = joined(points, _linked_groups(links, len(points.points))).fitted(likelihoods, 5)
    # A path may bridge a gap in a motion, but never a compositional change: it gets one composition.
    kinds = _linked_groups(pairs, len(points.points))
    compositions = joined(points, kinds).fitted(likelihoods, 3) if kinds.any() else gaussian
    kept = kinds == np.bincount(kinds, points.weights).argmax()
    weights = points.weights[kept] / points.weights[kept].sum()
    centred = points.points[kept] - weights @ points.points[kept]
    return (
        states,
        compositions,
        PointGraph(centred, weights, (np.cumsum(kept) - 1)[links[kept[links].all(axis=1)]]),
    )


def _links(likelihoods: Likelihoods, changes: Changes, points: Mixture) -> tuple[np.ndarray, np.ndarray]:
    """`(p, 2)` the neighbours that differ in conformation, and those of them with no gap between.

    Points that fill many dimensions have hundreds of neighbours. There the shortest tree is tested first,
    and a pair that it joins already is taken as a link.
    """
    count, pairs = len(points.points), np.array(neighbouring_pairs(points.points), int).reshape(-1, 2)
    alike, linked = np.ones((2, len(pairs)), bool)

    def test(chosen: np.ndarray) -> None:
        alike[chosen] = [not changes.is_compositional(*points.points[pair]) for pair in pairs[chosen]]
        linked[chosen] = alike[chosen]
        if not likelihoods.breaks_symmetry and (chosen := chosen & alike).any():
            linked[chosen] = gap_log_ratio(likelihoods, points, pairs[chosen].tolist()) < GAP_LOG_RATIO

    if len(pairs) <= _DENSE * count:
        test(np.ones(len(pairs), bool))
    else:
        lengths = np.linalg.norm(points.points[pairs[:, 0]] - points.points[pairs[:, 1]], axis=1)
        tree = minimum_spanning_tree(coo_array((lengths + 1e-9, pairs.T), (count, count))).toarray()
        test(first := (tree + tree.T)[tuple(pairs.T)] > 0)
        groups = _linked_groups(pairs[first & linked], count)
        test(~first & (groups[pairs[:, 0]] != groups[pairs[:, 1]]))
    return pairs[alike], pairs[linked]


def _through_wide_states(graph: PointGraph) -> np.ndarray | None:
    """The main direction of several states that differ in conformation, if most particles are in wide ones.

    States on a bent path are each wide in another direction, so their common scatter may hide the motion.
    """
    if (
        graph.weights[np.unique(graph.links)].sum() < MIN_SHARE_IN_WIDE_STATES
        or not _linked_groups(graph.links, len(graph.points)).any()
    ):
        return None
    return leading((graph.points.T * graph.weights) @ graph.points)[1][0]


def _linked_groups(links: np.ndarray, count: int) -> np.ndarray:
    return connected_components(coo_array((np.ones(len(links)), links.T), (count, count)))[1]


def _moving_direction(
    scatter: np.ndarray, changes: Changes, paths: list[Mixture], states: Mixture, count: int
) -> np.ndarray | None:
    """The strongest direction within the states that is a motion, and no residual of a known one."""
    for variance, direction in zip(*leading(scatter)):
        floor = MOTION_Z * np.sqrt(2 / count) * (1 + direction @ states.known @ direction)
        if variance < floor:
            break
        residual = sum(
            PATH_RESIDUAL_VARIANCE * changes.variance_at(direction, path.covariance) for path in paths
        )
        blurs = 1.5 * MODEL_ERROR_VARIANCE * changes.variance_at(direction, states.covariance)
        if variance > floor + residual + blurs and not changes.is_compositional(-direction, direction):
            return direction
    return None


def _together(likelihoods: Likelihoods, states: Mixture, paths: list[Mixture]) -> Structure:
    nothing = 0 * states.known
    paths = sorted(paths, key=lambda path: -np.trace(path.covariance))
    mixture = replace(states, known=sum((path.covariance for path in paths[2:]), nothing))
    for path in paths[:2]:
        weights = np.multiply.outer(mixture.weights, path.marginal(1))
        mixture = replace(mixture, paths=(*mixture.paths, *path.paths), weights=weights)
    for axis in range(1, mixture.weights.ndim):
        mixture = mixture.respaced(axis)
    mixture = mixture.fitted(likelihoods, 16 if len(paths) > 1 else 8)
    further = tuple(
        replace(path, scatter=mixture.scatter, known=mixture.known - path.covariance + mixture.covariance)
        for path in paths[2:]
    )
    return Structure(mixture, further)
