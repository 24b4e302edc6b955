"""Two half maps with a flat spectrum, in the smallest box that holds their signal.

A mask spreads each frequency over its neighbours. Where all are equally strong, the low ones, at which any
halves agree, cannot swamp the high ones. So an FSC of these halves needs no phase randomisation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.fft

from ..volumes.slabs import by_slabs
from . import fsc
from .sharpening import SharpMap

_FAINT = 0.02  # the whole map's FSC where an eighth of it, or of all directions, is at 0.143
_BEYOND = 1.25  # times the shell where it falls to that, since so low a curve is noisy
_LEAST_PX = 32


class WhiteHalves(NamedTuple):
    """Attributes:
    halves, mask: `(size, size, size)` float32, over the map's whole field and from the same first voxel.
    threshold: at which the map's own curve was read.
    doubt: the map's stated frequency over that of its curve's crossing, which is 1 or less. Local and
        directional readings are held back alike.
    """

    halves: tuple[np.ndarray, np.ndarray]
    mask: np.ndarray
    threshold: float
    doubt: float


def whiten(sharp: SharpMap) -> WhiteHalves:
    full, curve = len(sharp.volume), sharp.curves.corrected
    wanted = max(_LEAST_PX, int(2 * _BEYOND * fsc.last_shell(curve, _FAINT)))
    size = min(full, 2 * scipy.fft.next_fast_len(wanted // 2 + 1, real=True))
    first, second = (fsc.cropped_spectrum(half, size) for half in sharp.halves)
    for spectrum, power in zip((first, second), fsc.shell_products(first, second)[1:]):
        fsc.filter_shells(spectrum, np.r_[0, np.where(power > 0, power, np.inf)[1:] ** -0.5, 0])
    nearest = np.rint(np.arange(size) * full / size).astype(int)
    crossing = crossings(curve[None, : fsc.last_shell(curve, sharp.threshold) + 2], sharp.threshold)[0]
    doubt = min(1.0, full / sharp.resolution_px / max(crossing, 1))
    mask = by_slabs(lambda z: sharp.mask[z].take(nearest, 1).take(nearest, 2).astype(np.float32), nearest)
    return WhiteHalves((fsc.volume_of(first), fsc.volume_of(second)), mask, sharp.threshold, doubt)


def crossings(curves: np.ndarray, threshold: float) -> np.ndarray:
    """`(n,)` the shell, with its fraction, at which each of `(n, shells)` noisy curves falls below.

    Of several crossings it is that with the largest area above the threshold before it. The first would be
    too early, and the more so the fewer samples a shell has.
    """
    excess = curves - threshold
    last = np.cumsum(excess, axis=1).argmax(axis=1)
    above, below = (
        excess[np.arange(len(last)), k] for k in (last, np.minimum(last + 1, excess.shape[1] - 1))
    )
    return last + np.where(below < 0, above / np.maximum(above - below, 1e-9), 0)
