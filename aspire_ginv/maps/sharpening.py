"""From two half maps to a finished one, with its mask, its curves and its resolution.

    sharp = sharpen(half_maps(...), voxel_angstrom, radius_px)

`workflows.map_writer` writes the result.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..volumes.slabs import add_to
from . import fsc
from .mask import soft_mask
from .resolution import Reading, SharedFit, read_curve

_GUINIER_ANGSTROM = 10.0  # below it, a protein's amplitudes follow its shape and not a B-factor
_FEWEST_SHELLS = 3  # for a slope
_FADE_SHELLS = 2  # of the low-pass filter's edge, as in RELION


class SharpMap(NamedTuple):
    """Attributes:
    volume: the mean of all particles, weighted by its FSC, sharpened and filtered. Not masked.
    resolution_px: in voxels. It is the box's width if the halves agree nowhere.
    b_factor_angstrom2: as applied, so 0 or less.
    threshold: at which the corrected curve was read.
    validated: the curve holds beyond all that was fitted to both halves.
    directions_px: the resolution in the worst direction and in the best, once those are measured.
    """

    volume: np.ndarray
    halves: tuple[np.ndarray, np.ndarray]
    mask: np.ndarray
    curves: fsc.Curves
    resolution_px: float
    b_factor_angstrom2: float
    threshold: float
    validated: bool
    directions_px: tuple[float, ...] = ()

    @property
    def at_limit(self) -> bool:
        """The curve holds out to its last shell."""
        return len(self.volume) / self.resolution_px > len(self.volume) // 2 - 0.5


def sharpen(
    halves: tuple[np.ndarray, np.ndarray],
    voxel_angstrom: float | None,
    radius_px: float,
    mask: np.ndarray | None = None,
    shared: SharedFit | None = None,
    second_share: float = 0.5,
) -> SharpMap:
    """`radius_px` is the particle's, for the mask that is drawn if none is given.

    `second_share` is the share of the particles that the second half holds, and so its weight.
    """
    size = len(halves[0])
    first, second = map(fsc.spectrum_of, halves)
    unmasked = fsc.correlation(fsc.shell_products(first, second))
    resolved = fsc.last_shell(unmasked, fsc.GOLD_STANDARD) if fsc.agree_at_all(unmasked) else 0
    if mask is None:
        mask = soft_mask((first, second), voxel_angstrom, radius_px, resolved)
    first *= np.float32(1 - second_share)
    add_to(first, second, second_share)
    del second
    curves = fsc.corrected_curves(halves, mask, unmasked)
    shell, threshold, validated = read_curve(curves.corrected, size, shared) if resolved else Reading(1)
    b_factor = _guinier_b_factor(curves.signal_power[: shell + 1], size, voxel_angstrom)
    gains = _gains(curves.corrected, shell, b_factor / (size * (voxel_angstrom or 1)) ** 2)
    fsc.filter_shells(first, gains)
    return SharpMap(fsc.volume_of(first), halves, mask, curves, size / shell, b_factor, threshold, validated)


def _guinier_b_factor(signal_power: np.ndarray, size: int, voxel_angstrom: float | None) -> float:
    """The B of power ∝ exp(Bk²/2) beyond 10 Å. It is 0 where the map ends too soon to tell.

    Errors of pose end a map more steeply than any B-factor, and undoing that slope would leave only ripples.
    A molecule's power does not rise with frequency, so no shell is lifted above the octave before 10 Å.
    """
    if voxel_angstrom is None:
        return 0.0
    shells = np.flatnonzero(signal_power > 0)
    squares, logs = (shells / (size * voxel_angstrom)) ** 2, np.log(signal_power[shells])
    fitted = squares >= _GUINIER_ANGSTROM**-2
    if fitted.sum() < _FEWEST_SHELLS:
        return 0.0
    slope = np.polyfit(squares[fitted], logs[fitted], 1)[0]
    if (before := ~fitted & (squares >= (2 * _GUINIER_ANGSTROM) ** -2)).any():
        chords = (logs[fitted] - logs[before].mean()) / (squares[fitted] - squares[before].mean())
        slope = max(slope, chords.max())
    return min(0.0, 2 * float(slope))


def _gains(curve: np.ndarray, shell: int, b_factor_box2: float) -> np.ndarray:
    """√(2 FSC / (1 + FSC)) exp(−Bk²/4) for each shell, fading out past `shell`, and then one 0."""
    shells, curve = np.arange(len(curve)), curve.clip(0)
    fade = np.cos(np.pi / 2 * np.clip((shells - shell) / _FADE_SHELLS, 0, 1)) ** 2
    sharpening = np.exp(-b_factor_box2 * np.minimum(shells, shell) ** 2 / 4)
    return np.append(np.sqrt(2 * curve / (1 + curve)) * sharpening * fade, 0)
