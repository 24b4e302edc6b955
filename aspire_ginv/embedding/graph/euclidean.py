"""The plain Euclidean distance: the control, and the metric of any explicit invariant feature."""

from __future__ import annotations

import numpy as np

from ...runtime.threads import spans
from .metric import Metric


class EuclideanMetric(Metric):
    """Squared distances between the rows of a real `(n, features)` array, worked out in float64."""

    def __init__(self, features: np.ndarray) -> None:
        self.features = features

    def __len__(self) -> int:
        return len(self.features)

    def take(self, indices: np.ndarray | slice) -> EuclideanMetric:
        return EuclideanMetric(self.features[indices])

    def tile(self, other: EuclideanMetric, limits: tuple[np.ndarray, np.ndarray] | None = None) -> np.ndarray:
        # A large common offset would cancel badly in the expanded square.
        centre = self.features.mean(axis=0, dtype=np.float64)
        a, b = self.features - centre, other.features - centre
        squared = np.einsum("ij,ij->i", a, a)[:, None] + np.einsum("ij,ij->i", b, b) - 2 * (a @ b.T)
        return np.maximum(squared, 0, out=squared)

    def edges(self, other: EuclideanMetric, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        squared = np.empty(len(rows))
        for span in spans(len(rows), max(1, 2**20 // self.features.shape[1])):
            difference = self.features[rows[span]].astype(np.float64) - other.features[columns[span]]
            squared[span] = np.einsum("ij,ij->i", difference, difference)
        return squared

    def squared_norms(self) -> np.ndarray:
        return self.features.var(axis=0, dtype=np.float64).sum() * np.ones(len(self))
