"""From two half maps to a finished one, with its mask, its curves and its resolution.

    sharp = sharpen(half_maps(...), voxel_angstrom, radius_px)

`contents.map_files.write_sharp_map` writes the result.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from . import fsc
from .mask import soft_mask

_GUINIER_ANGSTROM = 10.0  # below it, a protein's amplitudes follow its shape and not a B-factor
_FEWEST_SHELLS = 3  # for a slope
_SHARED = 0.5  # the field's threshold for halves that are not independent
_LEAK_SHELLS = 2  # by which masks spread a fitted frequency
_FADE_SHELLS = 2  # of the low-pass filter's edge, as in RELION


class SharpMap(NamedTuple):
    """Attributes:
    volume: the halves' mean, weighted by its FSC, sharpened and filtered to its resolution. Not masked.
    resolution_px: in voxels. It is the box's width if the halves agree nowhere.
    b_factor_angstrom2: as applied, so 0 or less.
    threshold: at which the corrected curve was read.
    """

    volume: np.ndarray
    halves: tuple[np.ndarray, np.ndarray]
    mask: np.ndarray
    curves: fsc.Curves
    resolution_px: float
    b_factor_angstrom2: float
    threshold: float


def sharpen(
    halves: tuple[np.ndarray, np.ndarray],
    voxel_angstrom: float | None,
    radius_px: float,
    mask: np.ndarray | None = None,
    fitted_px: float | None = None,
    unchosen_px: Callable[[], float] | None = None,
) -> SharpMap:
    """`radius_px` is the particle's, for the mask that is drawn if none is given.

    `fitted_px` is the resolution out to which anything, such as poses or the choice of particles, was fitted
    to both halves together. A curve that falls before it may have been lifted, and is read at 0.5. It is
    then held to `unchosen_px()`, the resolution of all the particles from which these were chosen.
    """
    size = len(halves[0])
    first, second = map(fsc.spectrum_of, halves)
    unmasked = fsc.correlation(fsc.shell_products(first, second))
    resolved = fsc.last_shell(unmasked, fsc.GOLD_STANDARD) if fsc.agree_at_all(unmasked) else 0
    if mask is None:
        mask = soft_mask((first, second), voxel_angstrom, radius_px, resolved)
    first += second
    del second
    curves, threshold = fsc.corrected_curves(halves, mask, unmasked), fsc.GOLD_STANDARD
    shell = fsc.last_shell(curves.corrected, threshold) if resolved else 1
    if resolved and fitted_px and shell <= size / fitted_px + _LEAK_SHELLS:
        shell, threshold = fsc.last_shell(curves.corrected, _SHARED), _SHARED
        shell = min(shell, round(size / unchosen_px())) if unchosen_px else shell
    b_factor = _guinier_b_factor(curves.signal_power[: shell + 1], size, voxel_angstrom)
    gains = _gains(curves.corrected, shell, b_factor / (size * (voxel_angstrom or 1)) ** 2)
    first *= (gains / 2).astype(np.float32).take(fsc.shell_numbers(size), mode="clip")
    return SharpMap(fsc.volume_of(first), halves, mask, curves, size / shell, b_factor, threshold)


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
