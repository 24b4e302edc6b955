"""A graph on particles' states, whose kernel is the noise itself, so that there is no bandwidth.

Each particle brings a Gaussian likelihood of its state, narrow along what its view shows and wide along what
it hides. A few hundred *nodes* are fitted to all of those, and come to lie where the states really are: along
a curve, round a ring, in clusters. Two particles are linked by the probability that they share a node. The
eigenvectors of that graph straighten a curved motion, and are found on the nodes, in linear time.

Under a symmetry, a particle has a likelihood for each symmetry mate. Their sum is the integral kernel.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...runtime.threads import thread_map
from ..likelihoods import Likelihoods, Terms, unpack

_NODES = 300  # enough to tile a surface at the noise's width
_ROUNDS = 12  # after which the nodes hardly move
_BLUR = 0.2  # a node's width, as a share of the widest spread of the states
_WIDEST = 0.6  # of a faint mode's own spread: any wider, and the nodes could not show that mode at all
_LEAST_SHARE = 0.2  # of an average node's particles
_FEW = 0.01  # of the particles: a coordinate that so few carry is put back


@dataclass
class StateGraph:
    """The nodes, and each one's coordinates, for modes whose coefficients have variances near 1."""

    widths: np.ndarray  # (m,) of a node
    nodes: np.ndarray  # (k, m)
    masses: np.ndarray  # (k,)
    vectors: np.ndarray  # (k, M) each node's coordinates
    eigenvalues: np.ndarray  # (M,)

    @classmethod
    def fit(cls, likelihoods: Likelihoods, dimensions: int, seed: int) -> StateGraph:
        rng, (grams, overlaps), (n, g, m) = (
            np.random.default_rng(seed),
            likelihoods,
            likelihoods.overlaps.shape,
        )
        sharpness = np.sqrt(np.einsum("igkk->k", grams) / (n * g)) + 1e-6
        widths = np.minimum(_BLUR * sharpness.max() / sharpness, _WIDEST)
        chosen = rng.choice(n, count := max(_NODES, 2 * dimensions), replace=n < count)
        nodes = np.linalg.solve(grams[chosen, 0] + np.eye(m), overlaps[chosen, 0, :, None])[:, :, 0]
        nodes += rng.standard_normal(nodes.shape) * widths
        graph = cls(widths, nodes, np.full(count, 1 / count), np.empty((count, 0)), np.empty(0))
        terms = likelihoods.blurred(np.diag(widths**2))
        for _ in range(_ROUNDS):
            graph._move_nodes(terms)
        # A node that a few odd particles have to themselves has an eigenvector of its own, which mixes in.
        kept = graph.masses >= min(_LEAST_SHARE / count, np.sort(graph.masses)[-dimensions - 1])
        graph.nodes, graph.masses = graph.nodes[kept], graph.masses[kept]
        graph._solve(terms.table(graph.nodes, graph.masses), dimensions)
        return graph

    def place(self, likelihoods: Likelihoods) -> np.ndarray:
        """`(n, M)` coordinates: the mean of the nodes', under each particle's posterior."""
        return likelihoods.blurred(np.diag(self.widths**2)).table(self.nodes, self.masses) @ self.vectors

    def _move_nodes(self, terms: Terms) -> None:
        """A step of expectation and maximisation."""
        k, m = self.nodes.shape

        def gather(batch: Terms) -> np.ndarray:
            counted = batch.values.reshape(-1, batch.values.shape[-1]).copy()
            counted[:, -1] = 1
            return batch.probabilities(self.nodes, self.masses)[0].reshape(-1, k).T @ counted

        sums = np.sum(list(thread_map(gather, terms.batches(k))), axis=0, dtype=float)
        overlaps, grams = unpack(sums)
        self.nodes = np.linalg.solve(grams + 0.1 * np.eye(m), (overlaps + 0.1 * self.nodes)[:, :, None])[
            :, :, 0
        ]
        self.masses = (sums[:, -1] + 1e-3) / sums[:, -1].sum()

    def _solve(self, probabilities: np.ndarray, dimensions: int) -> None:
        """The eigenvectors of `W = P diag(masses)⁻¹ Pᵀ / n`, for the `(n, k)` probabilities P."""
        n, masses = len(probabilities), probabilities.mean(axis=0, dtype=float)
        scaled = (probabilities - masses) / np.sqrt(masses + 1e-12)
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
