"""A graph on particles' states, whose kernel is the noise itself, so that there is no bandwidth.

Each particle brings a Gaussian likelihood of its state, narrow along what its view shows and wide along what
it hides. A few hundred *nodes* are fitted to all of those, and come to lie where the states really are: along
a curve, round a ring, in clumps. Two particles are linked by the chance that they are at one node. The
eigenvectors of that graph straighten a curved motion, and are found on the nodes, in linear time.

Under a symmetry, a particle has a likelihood for each equivalent pose. Their sum is the integral kernel.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..runtime.threads import spans, thread_map
from .eigen import Spectrum
from .euclidean import EuclideanMetric
from .metric import Metric
from .neighbours import Neighbours
from .placement import Placement
from .search import Search

_NODES = 300
_ROUNDS = 12
_BLUR = 0.2  # a node's width, as a share of the widest spread of the states
_FEW = 0.01  # of the particles: a coordinate that so few carry is put back
_BATCH = 512


@dataclass
class StateGraph:
    """The nodes, and each one's coordinates.

    Likelihoods come as `(n, g, m, m)` grams and `(n, g, m)` overlaps, of `m` amounts `z` whose variances are
    near 1: `log L(z) = zᵀ overlaps − zᵀ grams z / 2`.
    """

    widths: np.ndarray  # (m,) of a node
    nodes: np.ndarray  # (k, m)
    masses: np.ndarray  # (k,)
    vectors: np.ndarray  # (k, M) each node's coordinates
    eigenvalues: np.ndarray  # (M,)

    @classmethod
    def fit(cls, grams: np.ndarray, overlaps: np.ndarray, dimensions: int, seed: int) -> StateGraph:
        rng, (n, _, m) = np.random.default_rng(seed), overlaps.shape
        sharpness = np.sqrt(np.einsum("igkk->k", grams) / (n * grams.shape[1])) + 1e-6
        widths = np.minimum(_BLUR * sharpness.max() / sharpness, 0.6)
        chosen = rng.choice(n, count := max(_NODES, 2 * dimensions), replace=n < count)
        nodes = np.linalg.solve(grams[chosen, 0] + np.eye(m), overlaps[chosen, 0, :, None])[:, :, 0]
        nodes += rng.standard_normal(nodes.shape) * widths
        graph = cls(widths, nodes, np.full(count, 1 / count), np.empty((count, 0)), np.empty(0))
        terms = graph._terms(grams, overlaps)
        for _ in range(_ROUNDS):
            graph._move_nodes(terms)
        graph._solve(terms, dimensions)
        return graph

    def place(self, grams: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
        """`(n, M)` coordinates: the mean of the nodes', by the chance that the particle is at each."""
        return self._chances(self._terms(grams, overlaps)).sum(axis=1) @ self.vectors

    def _terms(self, grams: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
        """`(n, g, m + m² + 1)` factors of a node's powers in the log likelihood, averaged over its width."""
        (n, g, m), variances = overlaps.shape, self.widths**2
        spread = np.eye(m) + grams * variances
        blurred = np.linalg.solve(spread, np.concatenate([overlaps[..., None], grams], axis=-1))
        constant = (overlaps * variances * blurred[..., 0]).sum(axis=-1) - np.linalg.slogdet(spread)[1]
        parts = blurred[..., 0], blurred[..., 1:].reshape(n, g, -1), constant[..., None] / 2
        return np.concatenate(parts, axis=-1).astype(np.float32)

    def _chances(self, terms: np.ndarray) -> np.ndarray:
        """`(n, g, k)` of each pose and node."""
        squares = (self.nodes[:, :, None] * self.nodes[:, None]).reshape(len(self.nodes), -1)
        powers = np.column_stack([self.nodes, -squares / 2, np.ones(len(squares))]).astype(np.float32)
        logs = (
            terms.reshape(-1, terms.shape[-1]) @ powers.T + np.log(self.masses, dtype=np.float32)
        ).reshape(len(terms), -1)
        logs -= logs.max(axis=1, keepdims=True)
        np.exp(np.maximum(logs, -40, out=logs), out=logs)
        logs /= logs.sum(axis=1, keepdims=True)
        return logs.reshape(*terms.shape[:2], -1)

    def _batches(self, terms: np.ndarray) -> list[np.ndarray]:
        return [terms[span] for span in spans(len(terms), max(1, _BATCH // terms.shape[1]))]

    def _move_nodes(self, terms: np.ndarray) -> None:
        """A step of expectation and maximisation."""
        k, m = self.nodes.shape

        def gather(batch: np.ndarray) -> np.ndarray:
            counted = batch.reshape(-1, batch.shape[-1]).copy()
            counted[:, -1] = 1
            return self._chances(batch).reshape(-1, k).T @ counted

        sums = np.sum(list(thread_map(gather, self._batches(terms))), axis=0, dtype=float)
        precisions = sums[:, m:-1].reshape(k, m, m) + 0.1 * np.eye(m)
        self.nodes = np.linalg.solve(precisions, (sums[:, :m] + 0.1 * self.nodes)[:, :, None])[:, :, 0]
        self.masses = (sums[:, -1] + 1e-3) / sums[:, -1].sum()

    def _solve(self, terms: np.ndarray, dimensions: int) -> None:
        chances = np.concatenate(
            list(thread_map(lambda batch: self._chances(batch).sum(axis=1), self._batches(terms)))
        )
        n, masses = len(chances), chances.mean(axis=0, dtype=float)
        scaled = (chances - masses) / np.sqrt(masses + 1e-12)
        values, vectors = np.linalg.eigh(scaled.T @ scaled / n)
        values, vectors = values[::-1][: dimensions + 8], vectors[:, ::-1][:, : dimensions + 8]
        phi = scaled @ vectors
        sizes = np.sqrt((phi**2).mean(axis=0)) + 1e-30
        carriers = 1 / ((phi / sizes) ** 4).mean(axis=0).clip(1)
        order = np.argsort(-values * np.minimum(carriers / (2 * _FEW), 1), kind="stable")[:dimensions]
        signs = np.where((phi**3).sum(axis=0) < 0, -1, 1)
        on_nodes = vectors / np.sqrt(masses + 1e-12)[:, None]
        self.vectors = ((on_nodes - masses @ on_nodes) * signs / sizes)[:, order]
        self.eigenvalues = np.clip(1 - values[order], 0, 1)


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
