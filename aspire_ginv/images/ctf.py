"""The contrast transfer function, in RELION's convention: positive near zero frequency."""

from __future__ import annotations

import numpy as np

from ..inputs.stack import Ctf


def evaluate_ctf(ctf: Ctf, size_px: int, pixel_angstrom: float | np.ndarray) -> np.ndarray:
    """`(n, size, size // 2 + 1)` float32 CTFs on the grid of `rfft2`, whatever `ctf.power` says."""
    ky, kx = np.meshgrid(np.fft.fftfreq(size_px), np.fft.rfftfreq(size_px), indexing="ij")
    k2 = kx**2 + ky**2  # cycles² per pixel²
    wavelength_angstrom = ctf.wavelength_angstrom
    per_defocus = np.pi * wavelength_angstrom / pixel_angstrom**2
    astigmatism = per_defocus * (ctf.defocus_u_angstrom - ctf.defocus_v_angstrom) / 2
    # The phase is linear in five fixed patterns, so a batch is one matrix product.
    patterns = np.stack([k2, kx**2 - ky**2, 2 * kx * ky, k2**2, np.ones_like(k2)])
    amounts = np.column_stack(
        [
            per_defocus * (ctf.defocus_u_angstrom + ctf.defocus_v_angstrom) / 2,
            astigmatism * np.cos(2 * ctf.defocus_angle_rad),
            astigmatism * np.sin(2 * ctf.defocus_angle_rad),
            -np.pi / 2 * 1e7 * ctf.spherical_aberration_mm * wavelength_angstrom**3 / pixel_angstrom**4,
            ctf.phase_shift_rad + np.arcsin(ctf.amplitude_contrast),
        ]
    )
    values = np.sin(np.tensordot(amounts, patterns, 1).astype(np.float32))
    if ctf.b_factor_angstrom2.any():
        values *= np.exp(-np.multiply.outer(ctf.b_factor_angstrom2 / pixel_angstrom**2, k2) / 4)
    return values
