"""The bispectrum kernel: as explicit features, and as a distance that never forms them."""

from __future__ import annotations

import numpy as np

from ...compiled import pairs
from ...runtime.memory import require_memory
from .minimum import RotationMetric, by_edge
from .steerable import as_real, frequency_blocks


def bispectrum_features(coefficients: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """`(n, features)` complex128: `a[ℓ1,k1] a[ℓ2,k2] conj(a[ℓ1+ℓ2,k3])`, ℓ1 ≤ ℓmax/2, ℓ1+ℓ2 ≤ ℓmax."""
    blocks = [coefficients[:, block].astype(complex) for block in frequency_blocks(frequencies)]
    n, top = len(coefficients), len(blocks) - 1
    triples = [
        (blocks[first], blocks[second], blocks[first + second].conj())
        for first in range(top // 2 + 1)
        for second in range(top - first + 1)
    ]
    count = sum(a.shape[1] * b.shape[1] * c.shape[1] for a, b, c in triples)
    require_memory(
        32 * n * count,
        f"The bispectrum of {n:,} images, with {count:,} features each,",
        'Give a smaller size or max_frequency, or use kernel="bispectrum", which stores no features.',
    )
    return np.concatenate([np.einsum("ni,nj,nk->nijk", *triple).reshape(n, -1) for triple in triples], axis=1)


class BispectrumMetric(RotationMetric):
    """The squared distance between bispectra, by the kernel trick: no feature is ever formed.

    With `mirrors`, it is the lesser of the distances to an image and to its mirror image.
    """

    _degree = 6

    def _own_norms(self) -> np.ndarray:
        everyone = np.arange(len(self))
        return self._products(self, everyone, everyone)

    def _products(self, other: RotationMetric, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        products = np.empty(len(rows), np.float32)
        for span, spectra in self._spectra(other, rows, columns):
            sides = pairs.edge_bispectra(spectra, int(self.frequencies[-1]))
            products[span] = by_edge(sides, len(rows[span])).max(axis=1)
        return products

    def tile(self, other: RotationMetric, limits: tuple[np.ndarray, np.ndarray] | None = None) -> np.ndarray:
        a, b = as_real(self.coefficients), as_real(other.coefficients)
        products = pairs.bispectrum_tile(a, b, self.starts, self.sides, int(self.frequencies[-1]))
        return self._in_units(
            np.maximum(self.norms[:, None] + other.norms - 2 * products[:, : len(other)], 0)
        )

    def edges(self, other: RotationMetric, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._distances(other, rows, columns, self._products(other, rows, columns))

    def soft_edges(
        self, other: RotationMetric, rows: np.ndarray, columns: np.ndarray, epsilon: float
    ) -> np.ndarray:
        return self.edges(other, rows, columns)
