"""The contrast transfer function, in RELION's convention: positive near zero frequency.

Frequencies are `(2, p)` (kx, ky) in cycles per pixel. Every phase here is a polynomial in them, so a batch of
images is one matrix product, however many optics groups it spans.
"""

from __future__ import annotations

from math import comb, isqrt

import numpy as np

from ..io.inputs.stack import Ctf

# Where a polynomial is sampled to find its coefficients: a sunflower, which favours no direction.
_STEPS = np.arange(128) + 0.5
_NODES = 0.5 * np.sqrt(_STEPS / len(_STEPS)) * np.array([np.cos(2.4 * _STEPS), np.sin(2.4 * _STEPS)])


def rfft_frequencies(size_px: int) -> np.ndarray:
    """`(2, size * (size // 2 + 1))`, in the order of `rfft2`."""
    return np.reshape(np.meshgrid(np.fft.rfftfreq(size_px), np.fft.fftfreq(size_px)), (2, -1))


def evaluate_ctf(ctf: Ctf, size_px: int, pixel_angstrom: float | np.ndarray) -> np.ndarray:
    """`(n, size, size // 2 + 1)` float32 CTFs on the grid of `rfft2`, whatever `ctf.power` says."""
    return ctf_at(ctf, rfft_frequencies(size_px), pixel_angstrom).reshape(-1, size_px, size_px // 2 + 1)


def ctf_at(ctf: Ctf, frequencies: np.ndarray, pixel_angstrom: float | np.ndarray) -> np.ndarray:
    """`(n, p)` float32 exp(−Bq²/4) sin(πλΔq² − πCλ³q⁴/2 + φ + asin Q − even(q)), at q = Mk.

    `ctf.scale` is left to the reconstruction, since the embedding fits each image's contrast itself.
    """
    phases, squares = ctf_phases(ctf, frequencies, pixel_angstrom)
    values = np.sin(phases)
    if ctf.b_factor_angstrom2.any():
        values *= np.exp(
            (ctf.b_factor_angstrom2 / pixel_angstrom**2 / -4).astype(squares.dtype)[:, None] * squares
        )
    return values


def ctf_phases(
    ctf: Ctf, frequencies: np.ndarray, pixel_angstrom: float | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`(n, p)` float32 radians, whose sine is `ctf_at`'s, and the `(p,)` or `(n, p)` |Mk|²."""
    wavelength_angstrom, precision = ctf.wavelength_angstrom, frequencies.dtype
    per_defocus = np.pi * wavelength_angstrom / pixel_angstrom**2
    astigmatism = per_defocus * (ctf.defocus_u_angstrom - ctf.defocus_v_angstrom) / 2
    coefficients = np.column_stack(
        [
            per_defocus * (ctf.defocus_u_angstrom + ctf.defocus_v_angstrom) / 2,
            astigmatism * np.cos(2 * ctf.defocus_angle_rad),
            astigmatism * np.sin(2 * ctf.defocus_angle_rad),
            -np.pi / 2 * 1e7 * ctf.spherical_aberration_mm * wavelength_angstrom**3 / pixel_angstrom**4,
            ctf.phase_shift_rad + np.arcsin(ctf.amplitude_contrast),
        ]
    )
    if ctf.magnification is None and ctf.even_zernike is None:
        patterns = _usual_patterns(*frequencies)
        phases, squares = coefficients.astype(precision) @ patterns, patterns[0]
    else:
        nodes, degree = _magnified_nodes(ctf), 4
        patterns = _usual_patterns(*nodes)
        phases = np.einsum("nt,tnm->nm", coefficients, patterns)
        if ctf.even_zernike is not None:
            phases -= _zernike_sum(ctf.even_zernike, nodes / np.reshape(pixel_angstrom, (-1, 1)), odd=False)
            degree = max(degree, _zernike_indices(ctf.even_zernike.shape[1], odd=False)[-1][0])
        phases, squares = _continued(phases, degree, frequencies), _continued(patterns[0], 2, frequencies)
    return phases.astype(np.float32, copy=False), squares


def odd_phases(ctf: Ctf, frequencies: np.ndarray, pixel_angstrom: float) -> np.ndarray:
    """`(n, p)` float32 radians: beam tilt and its like have multiplied each spectrum by exp(i odd(Mk))."""
    assert ctf.odd_zernike is not None
    at_nodes = _zernike_sum(ctf.odd_zernike, _magnified_nodes(ctf) / pixel_angstrom, odd=True)
    degree = _zernike_indices(ctf.odd_zernike.shape[1], odd=True)[-1][0]
    return _continued(at_nodes, degree, frequencies).astype(np.float32, copy=False)


def _usual_patterns(kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
    """Of defocus, two of astigmatism, of spherical aberration and of a phase shift."""
    k2 = kx**2 + ky**2
    return np.stack([k2, kx**2 - ky**2, 2 * kx * ky, k2**2, np.ones_like(k2)])


def _magnified_nodes(ctf: Ctf) -> np.ndarray:
    """`(2, n, nodes)`."""
    matrices = np.tile(np.eye(2), (len(ctf.power), 1, 1)) if ctf.magnification is None else ctf.magnification
    return np.moveaxis(matrices @ _NODES, 1, 0)


def _zernike_indices(count: int, odd: bool) -> list[tuple[int, int]]:
    """The first (n, m) of one parity, in RELION's order."""
    return [(n, m) for n in range(odd, 2 * isqrt(count) + 2, 2) for m in range(-n, n + 1, 2)][:count]


def _zernike_sum(coefficients: np.ndarray, places: np.ndarray, odd: bool) -> np.ndarray:
    """Σ c Rₙᵐ(ρ) cos mθ, with sin |m|θ for m < 0, for `(n, terms)` c and `(2, n, nodes)` places."""
    radii, angles, total = np.hypot(*places), np.arctan2(places[1], places[0]), np.zeros(places.shape[1:])
    for column, (n, m) in zip(coefficients.T, _zernike_indices(coefficients.shape[1], odd)):
        half = (n - abs(m)) // 2
        radial = sum(
            (-1) ** k * comb(n - k, k) * comb(n - 2 * k, half - k) * radii ** (n - 2 * k)
            for k in range(half + 1)
        )
        total += column[:, None] * radial * (np.cos(m * angles) if m >= 0 else np.sin(-m * angles))
    return total


def _continued(at_nodes: np.ndarray, degree: int, frequencies: np.ndarray) -> np.ndarray:
    """`(n, p)` values of the polynomials, of this degree and its parity, that have `(n, nodes)` values."""
    powers = [(total - y, y) for total in range(degree % 2, degree + 1, 2) for y in range(total + 1)]

    def monomials(places: np.ndarray) -> np.ndarray:
        rising = [np.ones_like(places)]
        for _ in range(degree):
            rising.append(rising[-1] * places)
        return np.array([rising[x][0] * rising[y][1] for x, y in powers])

    return (at_nodes @ np.linalg.pinv(monomials(_NODES))).astype(frequencies.dtype) @ monomials(frequencies)
