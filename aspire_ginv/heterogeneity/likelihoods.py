"""Each particle's Gaussian likelihood of the modes' coefficients, and its posterior over a set of nodes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..compiled.marginals import integrate_roots
from ..runtime.threads import spans
from .thresholds import ASYMMETRIC_VARIANCE

_BATCH_ENTRIES = 2**18  # particles × poses × nodes that fit in the cache
_LEAST_LOG = -60.0  # below which float32's exponential turns slow, and adds nothing
_LEAST_GRAM = 1e-3  # of the largest: a weaker direction, scaled up, would have grams that round below 0


class Likelihoods(NamedTuple):
    """`L(z) = Σ exp(zᵀ overlaps − zᵀ grams z / 2)`, summed over a pose's `g` symmetry mates."""

    grams: np.ndarray  # (n, g, m, m) float32
    overlaps: np.ndarray  # (n, g, m) float32

    @property
    def particles(self) -> int:
        return len(self.grams)

    @property
    def breaks_symmetry(self) -> bool:
        """Whether much of what the modes see depends on which symmetry mate is taken."""
        return bool(
            self.overlaps.var(axis=1).sum() > ASYMMETRIC_VARIANCE * (self.overlaps**2).mean(axis=1).sum()
        )

    def take(self, rows: np.ndarray | slice) -> Likelihoods:
        return Likelihoods(self.grams[rows], self.overlaps[rows])

    def thinned(self, most: int) -> Likelihoods:
        """An even sample of at most this many particles."""
        return self.take(slice(None, None, -(-self.particles // max(most, 1))))

    def of(self, basis: np.ndarray) -> Likelihoods:
        """The likelihoods of `u`, where `z = basis @ u`. What no particle sees is held weakly to 0."""
        basis, (n, g, m) = basis.astype(np.float32), self.overlaps.shape
        half = (self.grams.reshape(-1, m) @ basis).reshape(n, g, m, -1).swapaxes(2, 3)
        grams = (half.reshape(-1, m) @ basis).reshape(*half.shape[:3], -1)
        values, vectors = np.linalg.eigh(grams.sum(axis=(0, 1)) / max(n * g, 1))
        unseen = vectors[:, values < _LEAST_GRAM * values[-1]]
        return Likelihoods(grams + _LEAST_GRAM * values[-1] * unseen @ unseen.T, self.overlaps @ basis)

    def noise_basis(self) -> np.ndarray:
        """`(m, m)` a basis in which a typical particle's noise has a standard deviation of 1."""
        values, vectors = np.linalg.eigh(self.grams.mean(axis=(0, 1), dtype=float))
        return (vectors / np.sqrt(values.clip(_LEAST_GRAM * values[-1] + 1e-30))) @ vectors.T

    def rough_covariance(self) -> np.ndarray:
        """`(m, m)` of the coefficients, in the noise's basis, as a start: `(E[b bᵀ] − E[G]) / E[G²]`."""
        grams, overlaps = self.grams[:2000, 0], self.overlaps[:, 0]
        values, vectors = np.linalg.eigh(
            overlaps.T @ overlaps / len(overlaps) - grams.mean(axis=0, dtype=float)
        )
        return (vectors * values.clip(0.01)) @ vectors.T / ((grams**2).sum() / grams[:, 0].size + 1e-6)

    def blurred(self, covariance: np.ndarray) -> Terms:
        """The likelihoods of a node, round which the coefficients scatter with this `(m, m)` covariance."""
        (n, g, m), (values, vectors) = self.overlaps.shape, np.linalg.eigh(covariance)
        roots = np.ascontiguousarray((vectors * np.sqrt(values.clip(0))).T[values > 1e-6], np.float32)
        terms = np.empty((n, g, m + m * m + 1), np.float32)
        terms[..., :m], terms[..., m:-1], terms[..., -1] = self.overlaps, self.grams.reshape(n, g, -1), 0
        integrate_roots(terms.reshape(n * g, -1), roots)
        return Terms(terms)


class Terms(NamedTuple):
    """Overlaps, grams and a constant, whose product with `powers` is a log likelihood."""

    values: np.ndarray  # (n, g, m + m² + 1)

    def batches(self, nodes: int) -> list[Terms]:
        n, g, width = self.values.shape
        return [
            Terms(self.values[span]) for span in spans(n, max(1, _BATCH_ENTRIES // (g * max(nodes, width))))
        ]

    def probabilities(self, nodes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`(n, g, j)` the posterior of each pose and node, and `(n,)` each particle's log likelihood."""
        n, g, width = self.values.shape
        logs = powers(nodes) @ self.values.reshape(-1, width).T  # by node, as a few would make short rows
        logs += np.log(weights.reshape(-1, 1) + 1e-30).astype(np.float32)
        logs = logs.reshape(-1, n, g)
        peaks = logs.max(axis=0).max(axis=1)
        logs -= np.repeat(peaks, g).reshape(n, g)
        np.exp(np.maximum(logs, _LEAST_LOG, out=logs), out=logs)
        totals = logs.sum(axis=0).sum(axis=1)
        logs /= np.repeat(totals, g).reshape(n, g)
        return logs.transpose(1, 2, 0), (peaks + np.log(totals)).astype(float)

    def table(self, nodes: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """`(n, j)` the posterior of each node. With no weights, that is the likelihood, scaled row by row."""
        prior = np.ones(len(nodes)) if weights is None else weights
        return np.concatenate(
            [part.probabilities(nodes, prior)[0].sum(axis=1) for part in self.batches(len(nodes))]
        )


def powers(nodes: np.ndarray) -> np.ndarray:
    """`(j, m)` nodes z to `(j, m + m² + 1)` rows of z, −z zᵀ / 2 and 1."""
    squares = (nodes[:, :, None] * nodes[:, None]).reshape(len(nodes), -1)
    return np.column_stack([nodes, -squares / 2, np.ones(len(nodes))]).astype(np.float32)


def unpack(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `(…, m)` vectors and `(…, m, m)` matrices in rows of terms or of powers."""
    m = int(terms.shape[-1] ** 0.5)
    return terms[..., :m], terms[..., m:-1].reshape(*terms.shape[:-1], m, m)
