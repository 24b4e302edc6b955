"""The minimum and integral kernels for point sets under SO(d) and O(d)."""

from __future__ import annotations

from functools import partial

import numpy as np

from ...errors import InputError
from ...runtime.threads import spans
from .covariance import CovarianceMetric, edge_covariances
from .haar import soft_overlap
from .overlap import greatest_overlap, signed_singular_values
from .quadrature import soft_minimum, super_fibonacci


class ProcrustesMetric(CovarianceMetric):
    """The least `‖X - Y R‖²` over rotations R, or over all orthogonal R with `mirrors`.

    The soft distances are exact Haar integrals or, with `quadrature`, sums over that many
    super-Fibonacci rotations. Each sum is the mean of both directions, which makes it symmetric.
    """

    def __init__(self, points: np.ndarray, mirrors: bool, quadrature: int | None = None) -> None:
        super().__init__(points, np.einsum("nad,nad->n", points, points))
        self.mirrors = mirrors
        self.elements: np.ndarray | None = None  # (m, 9)
        if quadrature is not None:
            rotations = super_fibonacci(quadrature)
            elements = np.concatenate([rotations, rotations.swapaxes(1, 2)]).reshape(-1, 9)
            self.elements = np.concatenate([elements, -elements]) if mirrors else elements

    def overlap(self, covariances: np.ndarray) -> np.ndarray:
        return greatest_overlap(covariances, self.mirrors)

    def soft_tile(self, other: CovarianceMetric, epsilon: float) -> np.ndarray:
        return self._tile(other, partial(self._soft_overlap, epsilon=epsilon))

    def soft_edges(
        self, other: CovarianceMetric, rows: np.ndarray, columns: np.ndarray, epsilon: float
    ) -> np.ndarray:
        return self._edges(other, rows, columns, partial(self._soft_overlap, epsilon=epsilon))

    def alignment(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`(angles_deg, mirrored)`, shaped as `rows`, that lay set `columns[i]` on set `rows[i]`.

        A mirrored set has its last coordinate negated before it is turned. In the plane the angle
        runs from x towards y, from 0 to 360. In more dimensions it is the largest angle through
        which the rotation turns any vector, from 0 to 180.
        """
        rows, columns = np.broadcast_arrays(rows, columns)
        shape, rows, columns = rows.shape, rows.flatten(), columns.flatten()
        angles_deg, mirrored = np.empty(len(rows)), np.empty(len(rows), bool)
        for span in self._edge_spans(len(rows)):
            covariances = edge_covariances(self.coordinates, self.coordinates, rows[span], columns[span])
            u, values, vt = np.linalg.svd(np.moveaxis(covariances, 2, 0))
            improper = np.linalg.det(u @ vt) < 0
            # A flat set is its own mirror image, and is reported as not mirrored.
            mirrored[span] = self.mirrors & improper & (values[:, -1] > 1e-12 * values[:, 0])
            u[improper & ~mirrored[span], :, -1] *= -1
            vt[mirrored[span], :, -1] *= -1
            angles_deg[span] = _angles_deg(u @ vt)
        return angles_deg.reshape(shape), mirrored.reshape(shape)

    def _soft_overlap(self, covariances: np.ndarray, epsilon: float) -> np.ndarray:
        rows, d, _, columns = covariances.shape
        require_integrable(d)
        matrices = np.moveaxis(covariances, 3, 1).reshape(-1, d, d)
        if self.elements is None:
            overlap = soft_overlap(signed_singular_values(matrices), epsilon, self.mirrors)
        else:
            flat = -2 * matrices.reshape(-1, 9).T
            weights = np.full(len(self.elements), 1 / len(self.elements))
            batches = spans(len(weights), max(16, 2**18 // len(matrices)))
            overlap = soft_minimum(((weights[b], self.elements[b] @ flat) for b in batches), epsilon) / -2
        return overlap.reshape(rows, columns)


def require_integrable(dimensions: int) -> None:
    if dimensions > 3:
        raise InputError(
            f"The integral kernel needs points in at most 3 dimensions, and these have {dimensions}. "
            "Use the min or gram kernel, or give a Group of sampled orthogonal matrices."
        )


def _angles_deg(rotations: np.ndarray) -> np.ndarray:
    d = rotations.shape[1]
    if d == 2:
        return np.degrees(np.arctan2(rotations[:, 1, 0], rotations[:, 0, 0])) % 360
    chord = np.linalg.norm(rotations - np.eye(d), 2, axis=(1, 2))
    return np.degrees(2 * np.arcsin(np.minimum(chord / 2, 1)))
