"""Coefficients on which a rotation acts as a phase.

An image is `Σ Re(a[ℓ,k] exp(iℓφ)) R[ℓ,k](r)`, with φ turning from +x (columns) to +y (rows), and
`Σ|a|²` is its squared norm. Turning it by θ multiplies `a[ℓ,k]` by `exp(-iℓθ)`. Mirroring it, y to -y,
conjugates `a`. A stack is an `(n, p)` complex64 array, sorted by ℓ, beside the `(p,)` array of each ℓ.
"""

from __future__ import annotations

import numpy as np

from ..runtime.jit import compiled


def frequency_starts(frequencies: np.ndarray) -> np.ndarray:
    """`(ℓmax + 2,)` positions: frequency ℓ is in columns `starts[ℓ]:starts[ℓ + 1]`."""
    return np.searchsorted(frequencies, np.arange(frequencies[-1] + 2))


def frequency_blocks(frequencies: np.ndarray) -> list[slice]:
    """The columns of each frequency from 0 up."""
    starts = frequency_starts(frequencies).tolist()
    return [slice(*ends) for ends in zip(starts, starts[1:])]


def as_real(coefficients: np.ndarray) -> np.ndarray:
    """`(..., 2p)` float32 view, real and imaginary parts in turn."""
    return np.ascontiguousarray(coefficients, np.complex64).view(np.float32)


def energies(coefficients: np.ndarray) -> np.ndarray:
    """`(...,)` squared norms."""
    real = as_real(coefficients)
    return np.einsum("...i,...i->...", real, real)


def turn(
    coefficients: np.ndarray, frequencies: np.ndarray, angles_rad: np.ndarray, mirrored: np.ndarray
) -> np.ndarray:
    """Mirror where asked, then rotate. `angles_rad` and `mirrored` have the leading shape."""
    phase = np.multiply.outer(-np.asarray(angles_rad), np.arange(frequencies[-1] + 1)).astype(np.float32)
    turned = np.array(coefficients, np.complex64)
    turned.imag *= np.where(mirrored, np.float32(-1), np.float32(1))[..., None]
    turned *= (np.cos(phase) + 1j * np.sin(phase))[..., frequencies]
    return turned


@compiled
def turned_means(
    coefficients: np.ndarray,
    frequencies: np.ndarray,
    members: np.ndarray,
    angles_rad: np.ndarray,
    mirrored: np.ndarray,
) -> np.ndarray:
    """`(n, p)` the mean of each row of `(n, k)` members after its `turn`. Members below 0 are left out."""
    means = np.zeros((len(members), len(frequencies)), np.complex64)
    phases = np.ones(frequencies[-1] + 1, np.complex64)
    for i in range(len(members)):
        count = 0
        for j in range(members.shape[1]):
            if members[i, j] >= 0:
                count += 1
                step, sign = np.complex64(np.exp(-1j * angles_rad[i, j])), np.float32(1 - 2 * mirrored[i, j])
                for ell in range(1, len(phases)):
                    phases[ell] = phases[ell - 1] * step
                for k, value in enumerate(coefficients[members[i, j]]):
                    means[i, k] += complex(value.real, sign * value.imag) * phases[np.uintp(frequencies[k])]
        means[i] /= max(count, 1)
    return means
