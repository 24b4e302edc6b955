"""The functions of ASPIRE's `FFBBasis2D`, in closed form, with its truncation, quadrature and signs."""

from __future__ import annotations

from itertools import count

import numpy as np
import scipy.fft
import scipy.special


def pixel_responses(size_px: int, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `(p,)` frequencies, and the `(p, pixels)` coefficients of one bright pixel at each (x, y)."""
    nodes, weights = np.polynomial.legendre.leggauss(size_px)
    nodes, weights = (nodes + 1) / 4, weights / 4  # on [0, 1/2] cycles a pixel
    squares, places = np.unique(x**2 + y**2, return_inverse=True)
    zeros = _bessel_zeros(size_px * np.pi / 2)
    spokes = 4 * size_px  # of ASPIRE's polar grid, on which order ℓ - spokes passes for ℓ
    bessels = _bessels(2 * np.pi * np.outer(nodes, np.sqrt(squares)), spokes + 1)
    angles_rad, blocks = np.arctan2(y, x), []
    per_spokes = np.exp(1j * spokes * angles_rad).astype(np.complex64)
    for ell, roots in enumerate(zeros):
        norms = np.abs(scipy.special.jv(ell + 1, roots)) * np.sqrt(np.pi * (2 if ell == 0 else 1) / 8)
        radial = scipy.special.jv(ell, 2 * np.outer(roots, nodes)) * weights * nodes / norms[:, None]
        radial = (2 * np.pi * (-1) ** ((ell + 1) // 2) * radial).astype(np.float32)
        own, alias = ((radial @ bessels[order])[:, places] for order in (ell, spokes - ell))
        blocks.append(
            (own + alias * ((-1) ** ell * per_spokes)) * np.exp(-1j * ell * angles_rad).astype(np.complex64)
        )
    return np.repeat(np.arange(len(zeros)), list(map(len, zeros))), np.concatenate(blocks)


def _bessel_zeros(limit: float) -> list[np.ndarray]:
    """For each order that has any, its zeros up to `limit`."""
    found: list[np.ndarray] = []
    for ell in count():
        roots = scipy.special.jn_zeros(ell, len(found[-1]) if found else int(limit / np.pi) + 1)
        if roots[0] > limit:
            break
        found.append(roots[roots <= limit])
    return found


def _bessels(arguments: np.ndarray, orders: int) -> np.ndarray:
    """`(orders, *arguments.shape)` values of J, as the Fourier series of `exp(i x sin θ)`."""
    length = scipy.fft.next_fast_len(max(2 * orders, int(orders + arguments.max()) + 30), real=True)
    sines = np.sin(2 * np.pi * np.arange(length) / length).astype(np.float32)
    values = np.empty((orders, *arguments.shape), np.float32)
    for row, some in enumerate(arguments):
        # The cosine holds the even orders and the sine the odd ones, so one real transform gives both.
        phases = np.outer(some.astype(np.float32), sines)
        series = scipy.fft.rfft(np.cos(phases) + np.sin(phases), norm="forward")[:, :orders]
        values[:, row] = (series.real - series.imag).T
    return values
