"""Each particle's Gaussian likelihood of the modes' coefficients, and its posterior over a set of nodes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..runtime.jit import compiled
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
        terms = np.zeros((n, g, m + m * m + 1), np.float32)
        terms[..., :m], terms[..., m:-1] = self.overlaps, self.grams.reshape(n, g, -1)
        roots = (vectors * np.sqrt(values.clip(0))).T[values > 1e-6]
        _blur(terms.reshape(n * g, -1), np.ascontiguousarray(roots, np.float32))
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
        logs = self.values.reshape(-1, width) @ powers(nodes).T
        logs += np.log(weights.ravel() + 1e-30).astype(np.float32)
        logs = logs.reshape(n, -1)
        peaks = logs.max(axis=1, keepdims=True)
        logs -= peaks
        np.exp(np.maximum(logs, _LEAST_LOG, out=logs), out=logs)
        totals = logs.sum(axis=1, keepdims=True)
        logs /= totals
        return logs.reshape(n, g, -1), (peaks + np.log(totals))[:, 0].astype(float)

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


@compiled
def _blur(terms: np.ndarray, roots: np.ndarray) -> None:
    """Integrate out a standard normal along each root v: with h = G v and d = 1 + vᵀh,
    G loses h hᵀ / d, b loses h vᵀb / d, and the constant gains (vᵀb)² / 2d − log(d) / 2."""
    m = roots.shape[1]
    h = np.empty(m, np.float32)
    for row in terms:
        for root in roots:
            along, d = np.float32(0), np.float32(1)
            for a in range(m):
                total = np.float32(0)
                for b in range(m):
                    total += row[m + a * m + b] * root[b]
                h[a] = total
                along += row[a] * root[a]
                d += total * root[a]
            for a in range(m):
                share = h[a] / d
                row[a] -= share * along
                for b in range(m):
                    row[m + a * m + b] -= share * h[b]
            row[-1] += (along * along / d - np.log(d)) / 2
