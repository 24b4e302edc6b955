"""Whether the CTFs of a table are those of its images."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..io.inputs.particles import Particles
from ..io.inputs.stack import Stack
from ..io.inputs.table import as_numbers
from .rings import RingSample, fitting_factor

_MERIT = "rlnCtfFigureOfMerit"
# A correlation with the micrograph's spectrum, below which users drop it. Alone it only raises a doubt.
_POOR_MERIT = 0.05


class CtfFit(NamedTuple):
    factor: float | None  # as `rings.fitting_factor` gives it
    merit: float  # the median that the fitting program recorded, or NaN
    pixel_angstrom: float
    first_zero_angstrom: float

    @property
    def poor(self) -> bool:
        return self.merit < _POOR_MERIT

    def fails_within(self, resolution_angstrom: float) -> bool:
        """Whether the rings contradict the CTF, and its phase is off by π/2 at this resolution.

        That phase is `π (first zero / resolution)² / factor²`. After a poor fit the factor means nothing.
        """
        if self.factor is None or self.factor == 1:
            return False
        off = (self.first_zero_angstrom / resolution_angstrom) ** 2 * abs(self.factor**-2 - 1)
        return self.poor or off > 0.5


def check_ctf(stack: Stack, sample: RingSample) -> CtfFit | None:
    """None where there is no CTF to check."""
    if stack.ctf is None or stack.pixel_angstrom is None or not stack.ctf.power[sample.rows].any():
        return None
    sample = sample.only(stack.ctf.power[sample.rows] > 0)
    ctf, pixel = stack.ctf.take(sample.rows), float(np.median(stack.pixel_angstrom[sample.rows]))
    first_zero_angstrom = float(np.sqrt(np.median(ctf.wavelength_angstrom * np.abs(ctf.defocus_u_angstrom))))
    return CtfFit(fitting_factor(sample, ctf), _merit(stack, sample.rows), pixel, first_zero_angstrom)


def _merit(stack: Stack, rows: np.ndarray) -> float:
    if not isinstance(stack, Particles) or _MERIT not in stack.table.relion:
        return np.nan
    values = as_numbers(stack.table.relion[_MERIT][rows])
    values = values[(values != 0) & (np.abs(values) <= 1)]  # programs write 0 or -999 for none
    return float(np.median(values)) if len(values) > len(rows) / 2 else np.nan
