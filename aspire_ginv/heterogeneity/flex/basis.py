"""Smooth displacement fields, as moves of nodes that are spread through the molecule."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.spatial.distance import cdist

from ...runtime.threads import spans

_NODES = 150  # some 3 kDa each in a spike. A particle's image says little of a smaller part.
_SAMPLED = 6000  # voxels that place the nodes
_WIDTH = 0.7  # of a node's Gaussian weight, in spacings: any narrower, and a field moves in steps
# The prior's Gaussian processes: each one's length in spacings, and its variance. Short ones allow a hinge.
_PROCESSES = (2.5, 1.0), (1.2, 0.05), (0.3, 0.02)


class Nodes(NamedTuple):
    """Lengths are in Å from the centre of the box, as x, y and z. Fields are `(nodes, 3, k)` moves."""

    places: np.ndarray  # (nodes, 3)
    spacing: float

    @classmethod
    def spread(cls, voxels: np.ndarray, rng: np.random.Generator) -> Nodes:
        """Evenly among `(m, 3)` voxels."""
        some = rng.permutation(voxels)[:_SAMPLED].astype(float)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # an empty cluster stays where it began, which is in the molecule
            places = kmeans2(some, some[: min(_NODES, max(4, len(some) // 16))], 15, minit="matrix")[0]
        return cls(places, float(np.median(np.sort(cdist(places, places))[:, 1])))

    def weights(self, places: np.ndarray) -> np.ndarray:
        """`(m, nodes)` for `(m, 3)` places. Each row adds up to 1."""
        logs = cdist(places, self.places, "sqeuclidean").astype(np.float32)
        logs -= logs.min(axis=1, keepdims=True)
        logs *= np.float32(-0.5 / (_WIDTH * self.spacing) ** 2)
        np.exp(logs.clip(-30, out=logs), out=logs)  # any smaller, and products turn subnormal and slow
        return logs / logs.sum(axis=1, keepdims=True)

    def moves(self, fields: np.ndarray, places: np.ndarray) -> np.ndarray:
        """`(m, 3, k)` float32 at `(m, 3)` places."""
        flat = fields.reshape(len(fields), 3 * fields.shape[2]).astype(np.float32)
        parts = [self.weights(places[span]) @ flat for span in spans(len(places), 4096)]
        return np.concatenate(parts).reshape(len(places), *fields.shape[1:])

    def prior_root(self, voxels: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """`(3 nodes, 3 nodes)` R, for the prior covariance R Rᵀ of a field.

        Such a field neither rotates nor shifts the `(m, 3)` voxels as a whole, since a pose does that.
        """
        squares = cdist(self.places, self.places, "sqeuclidean") / self.spacing**2
        values, vectors = np.linalg.eigh(sum(v * np.exp(-squares / (2 * at**2)) for at, v in _PROCESSES))
        root = np.kron(vectors * np.sqrt(values.clip(0)), np.eye(3))
        momenta = np.tensordot(self.weights(voxels) * masses[:, None], rigid_moves(voxels), (0, 0))
        momenta, rigid = momenta.reshape(-1, 6), rigid_moves(self.places).reshape(-1, 6)
        return root - rigid @ np.linalg.pinv(momenta.T @ rigid) @ (momenta.T @ root)

    def mean_square(self, voxels: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """`(3 nodes, 3 nodes)` M, where uᵀMu is a field's mean square move of these voxels."""
        weights = self.weights(voxels).astype(float)
        return np.kron(weights.T @ (weights * masses[:, None]) / masses.sum(), np.eye(3))


def rigid_moves(places: np.ndarray) -> np.ndarray:
    """`(m, 3, 6)` of `(m, 3)` places, for a radian about each axis and then a unit along each."""
    turns = np.cross(np.eye(3), places[:, None]).swapaxes(1, 2)
    return np.concatenate([turns, np.broadcast_to(np.eye(3), turns.shape)], axis=2)


def grid_places(n: int, width: float) -> np.ndarray:
    """`(n³, 3)` x, y and z of a grid that spans a box, indexed z, y, x, with its centre at `n // 2`."""
    return (np.indices((n,) * 3).reshape(3, -1)[::-1].T - n // 2) * (width / n)
