"""What a microscope and a picker do to a projection: an offset, a CTF and noise."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..images.ctf import evaluate_ctf
from ..io.inputs.stack import Ctf
from ..runtime.threads import spans


def random_ctf(n: int, box_angstrom: float, rng: np.random.Generator) -> Ctf:
    # Defocus follows the box (1.2 to 3 µm for 300 Å), or the signal would be spread far outside it.
    defocus = box_angstrom * rng.uniform(40, 100, n)
    astigmatism = defocus * rng.uniform(0, 0.03, n)
    return Ctf(
        defocus_u_angstrom=defocus + astigmatism,
        defocus_v_angstrom=defocus - astigmatism,
        defocus_angle_rad=rng.uniform(0, np.pi, n),
        voltage_kv=np.full(n, 300.0),
        spherical_aberration_mm=np.full(n, 2.7),
        amplitude_contrast=np.full(n, 0.1),
        phase_shift_rad=np.zeros(n),
        b_factor_angstrom2=np.zeros(n),
        power=np.ones(n, int),
        flipped=np.zeros(n, bool),
    )


def expose(
    batches: Iterable[tuple[slice, np.ndarray]],
    shift_px: np.ndarray,
    ctf: Ctf | None,
    size_px: int,
    pixel_angstrom: float,
) -> np.ndarray:
    """`(n, size, size)` float32 images from batches of `(rows, rfft2)`, moved by the `(n, 2)` (x, y)."""
    images = np.empty((len(shift_px), size_px, size_px), np.float32)
    for rows, spectra in batches:
        spectra *= np.exp(-2j * np.pi * shift_px[rows, 0, None, None] * np.fft.rfftfreq(size_px))
        spectra *= np.exp(-2j * np.pi * shift_px[rows, 1, None, None] * np.fft.fftfreq(size_px)[:, None])
        if ctf is not None:
            spectra *= evaluate_ctf(ctf.take(rows), size_px, pixel_angstrom)
        images[rows] = np.fft.irfft2(spectra, (size_px, size_px))
    return images


def root_mean_square(images: np.ndarray) -> float:
    return float(np.sqrt(np.einsum("ijk,ijk->i", images, images).mean(dtype=float))) / images.shape[-1]


def add_noise(images: np.ndarray, signal_rms: float, snr: float | None, rng: np.random.Generator) -> None:
    """Add white noise in place, or none if `snr` is None."""
    if snr is not None:
        for rows in spans(len(images), 256):
            images[rows] += signal_rms / snr**0.5 * rng.standard_normal(images[rows].shape, np.float32)
