"""What `frame.read_spectra`, `move`, `to_images`, a mask and a DFT give in turn, in one pass."""

from __future__ import annotations

from functools import cache

import numpy as np

from ..compiled.preprocessing import Filters, filter_and_sample, flatten_images
from ..images.ctf import ctf_phases, odd_phases, rfft_frequencies
from ..images.frame import Frame, phasors, read_cropped, recorded_centres, shift_ramps
from ..images.masking import Background
from ..io.inputs.stack import Stack


def extract_spectra(
    stack: Stack,
    frame: Frame,
    background: Background,
    shifts_px: np.ndarray | None,
    mask: np.ndarray,
    field_px: float,
    radius: int,
) -> np.ndarray:
    """`(n, 2 radius + 1, radius + 1)` at ky from `-radius` and kx from 0, in cycles across `field_px`."""
    n, size, rows = len(stack), frame.size_px, np.arange(len(stack))
    images, centres_px = read_cropped(stack, rows, frame), recorded_centres(stack, rows, frame)
    centres_px = np.zeros((n, 2)) if centres_px is None else centres_px.astype(float)
    flatten_images(
        images, centres_px.astype(np.float32), float(background.radius_px), float(background.tilt_share)
    )
    ramps = shift_ramps((0 if shifts_px is None else shifts_px) - centres_px, size)
    phases, tilts = np.ones((0, 0), np.float32), np.ones((0, 0), np.complex64)
    if (ctf := stack.ctf) is not None:
        frequencies = _frequencies_by_column(size)
        with np.errstate(all="ignore"):  # rows without a CTF may hold anything
            phases = ctf_phases(ctf, frequencies, frame.pixel)[0]
        phases[~ctf.needs_flipping] = 1
        if ctf.odd_zernike is not None:
            tilts = phasors(-odd_phases(ctf, frequencies, frame.pixel))
    return filter_and_sample(images, Filters(*ramps, phases, tilts), mask, field_px, radius)


@cache
def _frequencies_by_column(size_px: int) -> np.ndarray:
    return rfft_frequencies(size_px).reshape(2, size_px, -1).swapaxes(1, 2).reshape(2, -1).astype(np.float32)
