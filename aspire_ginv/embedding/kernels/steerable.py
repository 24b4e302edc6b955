"""Coefficients on which a rotation acts as a phase.

An image is `Σ Re(a[ℓ,k] exp(iℓφ)) R[ℓ,k](r)`, with φ turning from +x (columns) to +y (rows), and
`Σ|a|²` is its squared norm. Turning it by θ multiplies `a[ℓ,k]` by `exp(-iℓθ)`. Mirroring it, y to -y,
conjugates `a`. A stack is an `(n, p)` complex64 array, sorted by ℓ, beside the `(p,)` array of each ℓ.
"""

from __future__ import annotations

import numpy as np

from ...runtime.jit import in_place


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


def turned_means(
    coefficients: np.ndarray,
    frequencies: np.ndarray,
    members: np.ndarray,
    angles_rad: np.ndarray,
    mirrored: np.ndarray,
) -> np.ndarray:
    """`(n, p)` the mean of each row of `(n, k)` members after its `turn`. Members below 0 are left out."""
    sums = np.zeros((len(members), len(frequencies)), np.complex64)
    rows, places = np.nonzero(members >= 0)
    angles = angles_rad[rows, places].astype(float)
    turns = np.column_stack([np.cos(angles), -np.sin(angles), 1 - 2.0 * mirrored[rows, places]])
    ends = np.column_stack([rows, members[rows, places].astype(np.intp)])
    _add_turned(as_real(sums), as_real(coefficients), frequency_starts(frequencies), ends, turns)
    return sums / np.bincount(rows, minlength=len(members)).clip(1).astype(np.float32)[:, None]


@in_place
def _add_turned(
    sums: np.ndarray, real: np.ndarray, starts: np.ndarray, ends: np.ndarray, turns: np.ndarray
) -> None:
    """Add row `ends[e, 1]` to sum `ends[e, 0]`. `turns[e]` holds the phase of ℓ = 1, and -1 for a mirror."""
    for edge in range(len(ends)):
        i, j, cos, sin = np.uintp(ends[edge, 0]), np.uintp(ends[edge, 1]), 1.0, 0.0
        step_cos, step_sin, sign = turns[edge, 0], turns[edge, 1], np.float32(turns[edge, 2])
        for ell in range(len(starts) - 1):
            c, s = np.float32(cos), np.float32(sin)
            for k in range(starts[ell], starts[ell + 1]):
                at, after = np.uintp(2 * k), np.uintp(2 * k + 1)
                x, y = real[j, at], sign * real[j, after]
                sums[i, at] += x * c - y * s
                sums[i, after] += x * s + y * c
            cos, sin = cos * step_cos - sin * step_sin, cos * step_sin + sin * step_cos
