"""The resolution that an FSC supports, where something was fitted to both halves together."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .fsc import GOLD_STANDARD, last_shell

_SHARED = 0.5  # the field's threshold for halves that are not independent
_LEAK_SHELLS = 2  # by which masks spread a fitted frequency


class SharedFit(NamedTuple):
    """Attributes:
    resolution_px: out to which it saw both halves.
    aligned: it gave the particles their poses, and did not only choose them.
    at_random_px: gives the resolution of as many particles that nothing chose, if that is known.
    """

    resolution_px: float
    aligned: bool
    at_random_px: Callable[[], float] | None = None


class Reading(NamedTuple):
    shell: int
    threshold: float = GOLD_STANDARD
    validated: bool = True


def read_curve(curve: np.ndarray, size: int, shared: SharedFit | None) -> Reading:
    """For a map of `size` voxels. A curve that holds at 0.143 to the first shell beyond the fit is validated.

    Fitted noise ends with the fit, and signal fades gradually. So the doubt grows from 0 to 1 as the curve's
    least value up to that shell falls from 0.143 to 0. It moves the threshold of aligned particles towards
    0.5, and the resolution towards that of particles taken at random.
    """
    shell = last_shell(curve, GOLD_STANDARD)
    if shared is None or shell >= (free := int(size / shared.resolution_px) + _LEAK_SHELLS + 1):
        return Reading(shell)
    least = curve[shell + 1 : free + 1].min() if free < len(curve) else 0
    doubt, threshold = float(np.clip(1 - least / GOLD_STANDARD, 0, 1)), GOLD_STANDARD
    if shared.aligned:
        threshold = max(threshold, round(threshold + doubt * (_SHARED - threshold), 2))
        shell = last_shell(curve, threshold)
    if shared.at_random_px is not None:
        shell -= round(doubt * max(0, shell - size / shared.at_random_px()))
    return Reading(shell, threshold, False)
