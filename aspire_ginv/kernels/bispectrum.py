"""The rotational bispectrum as explicit features. The kernel trick in `metrics` never forms them."""

from __future__ import annotations

import numpy as np

from ..runtime.memory import require_memory
from .steerable import frequency_blocks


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
