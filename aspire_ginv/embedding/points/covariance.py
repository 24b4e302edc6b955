"""What the Procrustes and Gram distances share: each needs only the d x d covariance `XᵀY` of a pair."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from ...runtime.jit import compiled
from ...runtime.threads import spans
from ..graph.metric import Metric

_BLOCK_VALUES = 2**18  # covariances are used while they are still in the cache
_Overlap = Callable[[np.ndarray], np.ndarray]


class CovarianceMetric(Metric):
    """Squared distances `size(X) + size(Y) - 2 overlap(XᵀY)` between `(n, atoms, d)` point sets.

    They are worked out in float64, so the error is about 1e-14 of the sizes.
    """

    def __init__(self, points: np.ndarray, sizes: np.ndarray) -> None:
        self.coordinates = np.ascontiguousarray(points.swapaxes(1, 2), dtype=np.float64)  # (n, d, atoms)
        self.sizes = sizes

    @abstractmethod
    def overlap(self, covariances: np.ndarray) -> np.ndarray:
        """`(rows, columns)` overlaps from `(rows, d, d, columns)` covariances."""

    def __len__(self) -> int:
        return len(self.sizes)

    def take(self, indices: np.ndarray | slice) -> CovarianceMetric:
        part = copy.copy(self)
        part.coordinates, part.sizes = np.ascontiguousarray(self.coordinates[indices]), self.sizes[indices]
        return part

    def squared_norms(self) -> np.ndarray:
        return self.sizes

    def tile(
        self, other: CovarianceMetric, limits: tuple[np.ndarray, np.ndarray] | None = None
    ) -> np.ndarray:
        return self._tile(other, self.overlap)

    def edges(self, other: CovarianceMetric, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._edges(other, rows, columns, self.overlap)

    def _tile(self, other: CovarianceMetric, overlap: _Overlap) -> np.ndarray:
        _, d, atoms = self.coordinates.shape
        squared = np.add.outer(self.sizes, other.sizes)
        for columns in spans(len(other), 256):
            right = other.coordinates[columns].swapaxes(0, 1).reshape(-1, atoms)
            for rows in spans(len(self), max(1, _BLOCK_VALUES // (d * len(right)))):
                products = self.coordinates[rows].reshape(-1, atoms) @ right.T
                squared[rows, columns] -= 2 * overlap(products.reshape(-1, d, d, len(right) // d))
        return np.maximum(squared, 0, out=squared)

    def _edges(
        self, other: CovarianceMetric, rows: np.ndarray, columns: np.ndarray, overlap: _Overlap
    ) -> np.ndarray:
        squared = self.sizes[rows] + other.sizes[columns]
        for span in self._edge_spans(len(rows)):
            covariances = edge_covariances(self.coordinates, other.coordinates, rows[span], columns[span])
            squared[span] -= 2 * overlap(covariances[None])[0]
        return np.maximum(squared, 0, out=squared)

    def _edge_spans(self, count: int) -> list[slice]:
        return spans(count, max(1, _BLOCK_VALUES // self.coordinates.shape[1] ** 2))


@compiled
def edge_covariances(
    left: np.ndarray, right: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """`(d, d, e)` covariances of `left[rows[i]]` with `right[columns[i]]`, both `(n, d, atoms)`."""
    _, d, atoms = left.shape
    covariances = np.empty((d, d, len(rows)))
    for edge in range(len(rows)):
        for i in range(d):
            for j in range(d):
                x, y = left[rows[edge], i], right[columns[edge], j]
                total = 0.0
                for atom in range(atoms):
                    total += x[atom] * y[atom]
                covariances[i, j, edge] = total
    return covariances
