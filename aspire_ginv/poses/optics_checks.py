"""What the posed particles say of the optics in their table."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ..io.inputs.micrographs import named_micrographs
from ..io.inputs.particles import Particles
from ..runtime.checkpoints import Checkpoints
from ..volumes.posed import Posed
from ..volumes.window import Window
from .defocus_check import WrongDefoci, find_wrong_defoci
from .odd_phase_sign import SIGN_Z, odd_sign_z


class FailedFit(NamedTuple):
    micrograph: str
    recorded_defocus_angstrom: float
    fitted_defocus_angstrom: float


def failed_ctf_fits(
    posed: Posed, window: Window, group: np.ndarray, seed: int, checkpoints: Checkpoints
) -> tuple[list[FailedFit], np.ndarray]:
    """The micrographs whose particles contradict their defocus, the worst first, and `(n,)` their rows."""
    if (found := named_micrographs(posed.stack)) is None:
        return [], np.zeros(len(posed.stack), bool)
    names, codes = found
    find = partial(find_wrong_defoci, posed, window, group, codes, seed)
    wrong = checkpoints.remember_record("defoci", WrongDefoci, find)
    fits = [FailedFit(names[k], round(recorded), round(fitted)) for k, recorded, fitted in zip(*wrong)]
    return fits, np.isin(codes, wrong.micrographs)


def settle_odd_sign(
    posed: Posed, window: Window, group: np.ndarray, blocks: np.ndarray, seed: int, checkpoints: Checkpoints
) -> float:
    """Gives cryoSPARC's odd aberrations the other sign if the particles ask for it.

    Returns by how many standard errors the sign that is then taken fits better.
    """
    stack = posed.stack
    if not isinstance(stack, Particles) or stack.odd_phase_sign is None:
        return 0.0
    stack.set_odd_phase_sign(1)
    z = float(checkpoints.remember_array("odd-sign", partial(odd_sign_z, posed, window, group, blocks, seed)))
    stack.set_odd_phase_sign(sign := -1 if z <= -SIGN_Z else 1)
    return sign * z
