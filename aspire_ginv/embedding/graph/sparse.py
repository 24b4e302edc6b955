"""The default graph: nearest neighbours, a bandwidth for each row, and density normalisation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from ...labels import OUTLYING
from ...runtime.checkpoints import Checkpoints
from ...runtime.progress import progress, stage
from ...runtime.threads import spans, thread_map
from .eigen import Spectrum, lowest_eigenvectors, part_labels
from .metric import Metric
from .neighbours import Neighbours
from .outliers import outlier_scores
from .placement import Placement
from .search import exact_rows, find_neighbours, query

_MOST_OUTLIERS = 0.2  # any more are a population, not junk
_SMALLEST_PART = 0.02  # of the rows; a smaller island would take a whole coordinate for itself
_MOST_ANCHORS = 30_000  # bounds the search that places junk, which could outlast the whole run


@dataclass(frozen=True)
class Recipe:
    m: int  # coordinates
    k: int  # neighbours
    epsilon: float | None  # None gives each row its own
    integral: bool
    search: str
    seed: int


@dataclass
class SparsePlacement(Placement):
    core: np.ndarray  # the items that make up the graph
    recipe: Recipe

    def extend(self, new: Metric) -> np.ndarray:
        """The weighted mean of the nearest items' coordinates, with Nyström's correction."""
        coordinates, core = self.spectrum.eigenvectors, self.metric.take(self.core)
        neighbours = query(new, core, min(self.recipe.k, len(core)))
        rounding = self.metric.rounding()
        weights = _row_weights(new, core, neighbours, self.recipe, rounding)[0]
        placed = np.einsum("ik,ikm->im", weights, coordinates[self.core[neighbours.indices]])
        placed /= np.outer(weights.sum(axis=1), np.maximum(1 - self.spectrum.eigenvalues, 0.5))
        known = neighbours.distances[:, 0] <= rounding
        placed[known] = coordinates[self.core[neighbours.indices[known, 0]]]
        return placed


def embed_sparse(
    metric: Metric, recipe: Recipe, statistics: np.ndarray | None, checkpoints: Checkpoints
) -> SparsePlacement:
    """Embed every item. Copies count once. Tiny islands, and outliers that would take a coordinate over,
    are left out of the graph and placed by `extend` afterwards."""
    n, rounding = len(metric), metric.rounding()
    with stage("search"):
        search = find_neighbours(metric, recipe.k, recipe.search, recipe.seed, checkpoints)
    scores = outlier_scores(search.neighbours, rounding, statistics)
    whole = _Graph(metric, np.arange(n), search.neighbours, recipe, rounding)
    distinct, original_of = _without_copies(whole, checkpoints)
    sizes = np.bincount(distinct.labels[np.searchsorted(distinct.core, original_of)])
    mainland = _without_islands(distinct, checkpoints)
    graph, spectrum = _solve_without_outliers(mainland, scores, checkpoints)
    if graph is not mainland and len(sizes) == 1 and graph.labels.any():  # the outliers were the only bridge
        sizes = np.bincount(graph.labels)

    coordinates = np.empty((n, recipe.m))
    coordinates[graph.core] = spectrum.eigenvectors
    placement = SparsePlacement(
        metric,
        recipe.integral,
        search,
        spectrum._replace(eigenvectors=coordinates),
        scores,
        graph.epsilon,
        sorted(sizes.tolist(), reverse=True),
        len(distinct.core) - len(graph.core),
        graph.core,
        recipe,
    )
    _place_the_rest(placement, np.setdiff1d(distinct.core, graph.core, assume_unique=True))
    coordinates[:] = coordinates[original_of]
    return placement


def _without_copies(graph: _Graph, checkpoints: Checkpoints) -> tuple[_Graph, np.ndarray]:
    """The graph on the distinct items, and `(n,)` the one that stands for each item."""
    original_of = graph.core
    while True:  # more than once only where an item has more copies than neighbours
        owners = _originals(graph.neighbours.indices, graph.neighbours.distances <= graph.rounding)
        originals = owners == np.arange(len(owners))
        if originals.all() or originals.sum() <= graph.recipe.m + 1:
            return graph, original_of
        original_of = graph.core[owners][np.searchsorted(graph.core, original_of)]
        graph = graph.only(originals, checkpoints.within(f"originals{len(owners)}"))


def _without_islands(graph: _Graph, checkpoints: Checkpoints) -> _Graph:
    mainland = np.bincount(graph.labels)[graph.labels] >= _SMALLEST_PART * len(graph.core)
    if not mainland.all() and mainland.mean() >= 1 - _MOST_OUTLIERS:
        return graph.only(mainland, checkpoints.within("mainland"))
    return graph


def _solve_without_outliers(
    graph: _Graph, scores: np.ndarray, checkpoints: Checkpoints
) -> tuple[_Graph, Spectrum]:
    """Solve, and solve again without the outliers if they have taken a coordinate over."""
    spectrum, recipe = graph.solve(), graph.recipe
    inliers = scores[graph.core] <= OUTLYING
    outliers_share = (spectrum.eigenvectors[~inliers] ** 2).sum(axis=0).max() / len(inliers)
    taken_over = outliers_share > max(0.2, 3 * (1 - inliers.mean()))
    if taken_over and inliers.sum() > max((1 - _MOST_OUTLIERS) * len(inliers), recipe.m + 1, recipe.k):
        graph = graph.only(inliers, checkpoints.within("inliers"))
        spectrum = graph.solve()
    return graph, spectrum


def _place_the_rest(placement: SparsePlacement, rest: np.ndarray) -> None:
    if len(rest):
        with stage("search"):
            # Junk need not be placed finely, and a full search for it could outlast the whole run.
            thinned = replace(placement, core=placement.core[:: -(-len(placement.core) // _MOST_ANCHORS)])
            placement.spectrum.eigenvectors[rest] = thinned.extend(placement.metric.take(rest))


class _Graph:
    """The weighted graph on `core`, whose items `metric` and `neighbours` number from 0."""

    def __init__(
        self, metric: Metric, core: np.ndarray, neighbours: Neighbours, recipe: Recipe, rounding: float
    ) -> None:
        self.metric, self.core, self.neighbours = metric, core, neighbours
        self.recipe, self.rounding = recipe, rounding
        with stage("graph"):
            row_weights, self.epsilon = _row_weights(metric, metric, neighbours, recipe, rounding)
            self.weights = _density_normalised(neighbours.indices, row_weights)
            self.labels = part_labels(self.weights)

    def solve(self) -> Spectrum:
        with stage("eigenvectors"):
            return lowest_eigenvectors(self.weights, np.zeros(len(self.core)), self.labels, self.recipe.m)

    def only(self, kept: np.ndarray, checkpoints: Checkpoints) -> _Graph:
        """The graph without some items. Rows that lose neighbours are searched again: in a large graph,
        only those that lose a third of them."""
        metric, recipe = self.metric.take(np.flatnonzero(kept)), self.recipe
        k = min(recipe.k, len(metric) - 1)
        indices, distances = self.neighbours.take(kept)
        # A lost neighbour becomes a link to item 0 at infinity, which has no weight.
        distances[~kept[indices]] = np.inf
        neighbours = Neighbours(np.where(kept, np.cumsum(kept) - 1, 0).astype(np.int32)[indices], distances)
        neighbours = neighbours.sorted().nearest(k)
        short = np.flatnonzero(np.isinf(neighbours.distances[:, 2 * k // 3 if len(metric) > 5000 else -1]))
        with stage("search"):
            if len(short) > max(2000, len(metric) // 50):
                neighbours = find_neighbours(metric, k, recipe.search, recipe.seed, checkpoints).neighbours
            elif len(short):
                neighbours.indices[short], neighbours.distances[short] = exact_rows(metric, short, k)
        return _Graph(metric, self.core[kept], neighbours, recipe, self.rounding)


def _originals(indices: np.ndarray, same: np.ndarray) -> np.ndarray:
    """`(n,)` for each item, itself or the earlier original that it repeats. Copies never chain."""
    owners = np.arange(len(indices))
    earlier = same & (indices < owners[:, None])
    for i in np.flatnonzero(earlier.any(axis=1)):
        for j in indices[i][earlier[i]].tolist():
            if owners[j] == j:
                owners[i] = j
    return owners


def _row_weights(
    rows: Metric, columns: Metric, neighbours: Neighbours, recipe: Recipe, rounding: float
) -> tuple[np.ndarray, float]:
    """`(n, k)` weights, and the typical bandwidth.

    A row's least distance is its noise floor and is taken off. Its bandwidth is the gap from there to
    a third of the way down its list.
    """
    indices, distances = neighbours
    k = indices.shape[1]
    gaps = distances[:, min(max(k // 3 - 1, 2), 2 * k // 3)] - distances[:, 0]
    # Ties, as on a regular grid, must not make a bandwidth 0.
    span = np.where(np.isfinite(distances), distances, 0).max(axis=1) - distances[:, 0]
    bandwidths = np.maximum(np.maximum(gaps, span / 20), max(rounding, np.finfo(float).tiny))
    epsilon = recipe.epsilon or float(np.median(bandwidths))
    if recipe.integral:

        def soften(batch: slice) -> np.ndarray:
            owners = np.repeat(np.arange(batch.start, batch.stop), k)
            return rows.soft_edges(columns, owners, indices[batch].ravel(), epsilon).reshape(-1, k)

        batches = spans(len(indices), 128)
        soft = np.concatenate(list(progress(thread_map(soften, batches), "Integrating", len(batches))))
        distances = np.where(np.isfinite(distances), soft, np.inf)
    exponents = (distances - distances.min(axis=1, keepdims=True)) / (recipe.epsilon or bandwidths[:, None])
    return np.exp(-exponents), epsilon


def _density_normalised(indices: np.ndarray, row_weights: np.ndarray) -> Any:
    """The symmetric weights, divided by the density at both ends (α = 1)."""
    n, k = indices.shape
    weights = scipy.sparse.csr_matrix((row_weights.ravel(), indices.ravel(), np.arange(n + 1) * k), (n, n))
    weights = weights + weights.T
    weights.eliminate_zeros()
    density = np.asarray(weights.sum(axis=1)).ravel()
    weights.data /= np.repeat(density, np.diff(weights.indptr)) * density[weights.indices]
    return weights
