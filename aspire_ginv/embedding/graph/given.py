"""The neighbours of particles whose coordinates came from a graph of their own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...runtime.threads import spans, thread_map
from .eigen import Spectrum
from .euclidean import EuclideanMetric
from .metric import Metric
from .neighbours import Neighbours
from .placement import Placement
from .search import Search


@dataclass
class StatePlacement(Placement):
    """The coordinates are their own metric's features."""

    def extend(self, new: Metric) -> np.ndarray:
        assert isinstance(new, EuclideanMetric)
        return new.features


def place_states(
    coordinates: np.ndarray, eigenvalues: np.ndarray, scores: np.ndarray, k: int
) -> StatePlacement:
    """Neighbours are nearest in the diffusion distance, in which each coordinate counts by its eigenvalue."""
    from scipy.spatial import cKDTree

    n = len(coordinates)
    points = coordinates * (1 - eigenvalues) ** 2
    tree = cKDTree(points)

    def search(span: slice) -> Neighbours:
        distances, indices = tree.query(points[span], k + 1)
        distances[indices == np.arange(span.start, span.stop)[:, None]] = np.inf
        return Neighbours(indices.astype(np.int32), distances**2).sorted().nearest(k)

    neighbours = Neighbours(*map(np.concatenate, zip(*thread_map(search, spans(n, 2048)))))
    spectrum, search_done = Spectrum(eigenvalues, coordinates, True), Search(neighbours, "exact", 1.0)
    return StatePlacement(
        EuclideanMetric(coordinates), True, search_done, spectrum, scores, float("nan"), [n], 0
    )
