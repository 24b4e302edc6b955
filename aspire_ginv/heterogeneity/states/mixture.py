"""One model for states and motions, fitted by EM: `z = point + Σ path(position) + Gaussian scatter`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...runtime.linalg import inverse
from ...runtime.threads import thread_map
from ..likelihoods import Likelihoods, Terms, powers, unpack
from ..thresholds import MIN_BEND_VARIANCE
from .paths import Path, differences

_MOST_NODES = {1: 96, 2: 20}  # on each of one path or two: the work grows with their product
_STIFFNESS = 3.0  # the penalty on a path's third differences, in particles, which steadies its empty ends


class Expectation(NamedTuple):
    """Of an E-step. With a particle's blurred terms b and G, its score at a node z is `r = b − G z`."""

    log_likelihood: float
    terms: np.ndarray  # (j, m + m² + 1) each node's Σ posterior × (b, G, 1)
    excess: np.ndarray  # (m, m) Σ posterior × (r rᵀ − G): twice the gradient in the scatter's covariance


@dataclass(frozen=True)
class Mixture:
    """In a basis where the noise has a standard deviation of about 1.

    Attributes:
        points: `(k, m)`.
        weights: `(k, nodes of the first path, …)`, which add up to 1.
        scatter: `(m, m)` the covariance that the points and paths leave.
        known: `(m, m)` more covariance, which is not fitted: that of other parts of the population.
    """

    points: np.ndarray
    paths: tuple[Path, ...]
    weights: np.ndarray
    scatter: np.ndarray
    known: np.ndarray
    log_likelihood: float = -np.inf  # before the last step

    @property
    def design(self) -> np.ndarray:
        """`(j, f)` the features of each node, which is `design @ loadings`."""
        places = np.indices(self.weights.shape).reshape(self.weights.ndim, -1)
        bases = np.eye(len(self.points)), *(path.basis for path in self.paths)
        return np.column_stack([basis[at] for basis, at in zip(bases, places)])

    @property
    def loadings(self) -> np.ndarray:
        return np.concatenate([self.points, *(path.controls for path in self.paths)])

    @property
    def nodes(self) -> np.ndarray:
        return self.design @ self.loadings

    @property
    def centre(self) -> np.ndarray:
        return self.weights.ravel() @ self.nodes

    @property
    def covariance(self) -> np.ndarray:
        """`(m, m)` of the nodes."""
        apart = self.nodes - self.centre
        return (apart.T * self.weights.ravel()) @ apart

    def marginal(self, axis: int) -> np.ndarray:
        """The weights of the points, for axis 0, or of a path's nodes."""
        return np.moveaxis(self.weights, axis, 0).reshape(self.weights.shape[axis], -1).sum(axis=1)

    def span(self, axis: int) -> int:
        """In how many dimensions path `axis`, from 1, runs far enough to be seen."""
        nodes, weights = self.paths[axis - 1].nodes, self.marginal(axis)
        apart = nodes - weights @ nodes
        return int((np.linalg.eigvalsh((apart.T * weights) @ apart) > MIN_BEND_VARIANCE).sum())

    def terms(self, likelihoods: Likelihoods) -> Terms:
        return likelihoods.blurred(self.scatter + self.known)

    def means(self, likelihoods: Likelihoods, values: np.ndarray | None) -> np.ndarray:
        """`(n, c)` posterior means of the nodes' `(j, c)` values, or with None the posterior."""
        nodes = self.nodes

        def work(batch: Terms) -> np.ndarray:
            probabilities = batch.probabilities(nodes, self.weights)[0].sum(axis=1)
            return probabilities if values is None else probabilities @ values

        return np.concatenate(list(thread_map(work, self.terms(likelihoods).batches(len(nodes)))))

    def with_loadings(self, loadings: np.ndarray) -> Mixture:
        sizes = len(self.points), *(len(path.controls) for path in self.paths)
        points, *controls = np.split(loadings, np.cumsum(sizes)[:-1])
        return replace(
            self, points=points, paths=tuple(p._replace(controls=c) for p, c in zip(self.paths, controls))
        )

    def fitted(
        self, likelihoods: Likelihoods, steps: int, free: bool = True, most_controls: int = 32
    ) -> Mixture:
        """Unless `free`, the scatter stays as it is."""
        mixture, terms = self, self.terms(likelihoods)
        for step in range(steps):
            terms = mixture.terms(likelihoods) if free and step else terms
            sums = mixture.expect(terms, free)
            mixture = mixture._maximised(sums)
            for axis in range(1, mixture.weights.ndim):
                mixture = mixture.respaced(axis, most_controls=most_controls)
            if free:
                mixture = mixture._rescattered(sums, terms)
        return mixture

    def expect(self, terms: Terms, with_excess: bool) -> Expectation:
        nodes = self.nodes
        node_powers, m = powers(nodes), nodes.shape[1]

        def gather(batch: Terms) -> Expectation:
            probabilities, logs = batch.probabilities(nodes, self.weights)
            probabilities, rows = (
                probabilities.reshape(-1, len(nodes)),
                batch.values.reshape(-1, node_powers.shape[1]),
            )
            sums, excess = (probabilities.T @ rows).astype(float), np.zeros((m, m))
            sums[:, -1] = probabilities.sum(axis=0)
            if with_excess:
                moments = probabilities @ node_powers
                (b, grams), (first, second) = unpack(rows), unpack(moments)
                cross = b.T @ np.einsum("iab,ib->ia", grams, first)
                excess += (b.T * moments[:, -1]) @ b - cross - cross.T - unpack(sums.sum(axis=0))[1]
                excess -= 2 * grams.reshape(-1, m).T @ (second @ grams).reshape(-1, m)
            return Expectation(logs.sum(), sums, excess)

        parts = zip(*thread_map(gather, terms.batches(len(nodes))))
        return Expectation._make(np.sum(part, axis=0) for part in parts)

    def respaced(
        self, axis: int, count: int | None = None, most_controls: int = 32, ends: float = 0
    ) -> Mixture:
        """With the nodes of path `axis`, from 1, in equal steps round the origin, and smoother weights."""
        from scipy.ndimage import gaussian_filter1d

        most = _MOST_NODES[len(self.paths)]
        path, moved = self.paths[axis - 1].respaced(self.marginal(axis), most, most_controls, count, ends)
        weights = np.moveaxis(np.tensordot(moved, self.weights, (1, axis)), 0, axis)
        weights = gaussian_filter1d(weights, 0.5, axis, mode="wrap" if path.closed else "nearest")
        weights += 1e-3 * weights.mean(axis=axis, keepdims=True)
        found = replace(self, weights=weights / weights.sum())
        middle = found.marginal(axis) @ path.nodes
        paths = (*self.paths[: axis - 1], path._replace(controls=path.controls - middle), *self.paths[axis:])
        return replace(found, points=self.points + middle, paths=paths)

    def _maximised(self, sums: Expectation) -> Mixture:
        """The loadings W solve `Σⱼ dⱼ dⱼᵀ W Gⱼ = Σⱼ dⱼ bⱼᵀ`, for the nodes' features d and summed terms."""
        design, old, (overlaps, grams) = self.design, self.loadings, unpack(sums.terms)
        f, m = old.shape
        pairs = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
        normal = (pairs.T @ grams.reshape(len(design), -1)).reshape(f, f, m, m).swapaxes(1, 2)
        penalty, start = 0.01 * np.eye(f), len(self.points)  # towards the old loadings, where none is seen
        for path in self.paths:
            own, start = slice(start, start + len(path.controls)), start + len(path.controls)
            bends = differences(len(path.controls), 3, path.closed)
            penalty[own, own] += _STIFFNESS * bends.T @ bends
        normal = normal.reshape(f * m, -1) + np.kron(penalty, np.eye(m))
        loadings = np.linalg.solve(normal, (design.T @ overlaps + 0.01 * old).ravel()).reshape(f, m)
        counts = sums.terms[:, -1].reshape(self.weights.shape) + 1e-9
        if counts.ndim == 3:  # two motions are told apart by being independent
            counts = (
                counts.sum(2, keepdims=True)
                * counts.sum(1, keepdims=True)
                / counts.sum((1, 2), keepdims=True)
            )
        found = replace(
            self.with_loadings(loadings), weights=counts / counts.sum(), log_likelihood=sums.log_likelihood
        )
        # A state that lies further along a path has other weights there, and not another point.
        along = found._directions()
        apart = found.points - found.marginal(0) @ found.points
        return replace(found, points=found.points - apart @ along @ along.T)

    def _rescattered(self, sums: Expectation, terms: Terms) -> Mixture:
        """A step of Fisher's scoring, `Ḡ⁻¹ excess Ḡ⁻¹ / n`, shortened by how much the grams differ."""
        n = len(terms.values)
        noise = inverse(unpack(sums.terms.sum(axis=0))[1] / n + 1e-6 * np.eye(len(self.scatter)))
        some = unpack(terms.values[:: 1 + n // 200, 0])[1] @ noise
        unevenness = max(1.0, np.einsum("iab,iba->", some, some) / (len(some) * len(noise)))
        # Along an open path, scatter could not be told from the weights.
        along = self._directions()
        across = np.eye(len(noise)) - along @ along.T
        step = noise @ sums.excess @ noise / (n * unevenness)
        return replace(self, scatter=positive_part(across @ (self.scatter + step) @ across))

    def _directions(self) -> np.ndarray:
        """`(m, open paths)` an orthonormal basis of the ways in which the open paths mainly run."""
        slopes = [np.zeros((self.points.shape[1], 0))]
        for axis, path in enumerate(self.paths, 1):
            weights, places = self.marginal(axis), np.arange(path.cells)
            if not path.closed:
                slopes.append(((weights * (places - weights @ places)) @ path.nodes)[:, None])
        return np.linalg.qr(np.concatenate(slopes, axis=1))[0]


def positive_part(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values.clip(0)) @ vectors.T


def leading(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`(m,)` variances, the largest first, and `(m, m)` their directions as rows."""
    values, vectors = np.linalg.eigh(covariance)
    return values[::-1], vectors.T[::-1]
