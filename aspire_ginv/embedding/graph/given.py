"""The neighbours of particles whose coordinates came from a graph of their own."""

from __future__ import annotations

import numpy as np

from ...runtime.threads import spans, thread_map
from .neighbours import Neighbours


def diffusion_neighbours(coordinates: np.ndarray, eigenvalues: np.ndarray, k: int) -> Neighbours:
    """Nearest in the diffusion distance, in which each coordinate counts by its eigenvalue."""
    from scipy.spatial import cKDTree

    n = len(coordinates)
    points = coordinates * (1 - eigenvalues) ** 2
    tree = cKDTree(points)

    def search(span: slice) -> Neighbours:
        distances, indices = tree.query(points[span], k + 1)
        distances[indices == np.arange(span.start, span.stop)[:, None]] = np.inf
        return Neighbours(indices.astype(np.int32), distances**2).sorted().nearest(k)

    return Neighbours(*map(np.concatenate, zip(*thread_map(search, spans(n, 2048)))))
