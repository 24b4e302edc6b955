"""How far the particle reaches from its centre, and whether other particles crowd it.

Two radial profiles tell. The mean image falls most steeply at the edge of the particle's body. The
variance between images is high within the particle, and high again where its neighbours lie.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..runtime.threads import spans, thread_map
from .frame import frequency_radii, to_images
from .masking import remove_planes

_RINGS = 32  # at most, from the centre to the side of the box: a mask's edge is wider than one
_BLUR_SAMPLES = 9  # σ of the low-pass, in Fourier samples: a particle outweighs its noise only so far
_CORNERS = 1.25  # how far the profiles go, in half boxes: rings further out hold too few pixels
_FILLS_BOX = 0.92  # from this share of the box on, nothing is masked, as the soft edge would not fit
_CLEAR = 5  # standard errors, which noise exceeds in none of the rings
_CROWDED = 0.1  # of the variance's range: the ripples that a CTF leaves round a lone particle are smaller
_LEVEL = 0.02  # of that range: about twice the error of a ring's variance
_ICY = 3  # standard deviations, which one clean image in a thousand passes
_FAINT = 0.01  # of the variance's peak, and so a tenth of the particle's contrast


class Extent(NamedTuple):
    radius_px: float  # half the box, for a filament or a molecule that fills it
    crowded: bool


def find_extent(
    spectra_of: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, size_px: int, tips: bool = False
) -> Extent:
    """`spectra_of(some rows)` are as `frame.read_spectra` gives them. A thousand rows are enough.

    Among neighbours it ends where the gap between particles begins, or with `tips`, where that ends. Few
    images show a long molecule's tips, but a map needs them.
    """
    parts = thread_map(lambda span: _ring_moments(spectra_of(rows[span])), spans(len(rows), 128))
    means, squares = map(np.concatenate, zip(*parts))
    side, areas = min(_RINGS, size_px // 2), _ring_averager(size_px)[1]
    kept = _free_of_ice(squares @ areas)
    profile, variances = _split_off_mean(means[kept], squares[kept], areas)
    ring, crowded = _last_ring(profile, variances, side, tips)
    return Extent(size_px / 2 * (ring / side if ring < _FILLS_BOX * side else 1), crowded)


@lru_cache(maxsize=4)
def _ring_averager(size_px: int) -> tuple[np.ndarray, np.ndarray]:
    """The `(size², rings)` matrix that averages over each ring, and the pixels in each."""
    side = min(_RINGS, size_px // 2)
    radii = np.hypot(*(np.indices((size_px, size_px)) - size_px // 2)) * side / (size_px // 2)
    members = np.rint(radii).reshape(-1, 1) == np.arange(int(_CORNERS * side) + 1)
    return (members / members.sum(axis=0)).astype(np.float32), members.sum(axis=0)


def _ring_moments(spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `(n, rings)` means and mean squares of the blurred images."""
    size = spectra.shape[1]
    blur = np.exp(-0.5 * (frequency_radii(size) / _BLUR_SAMPLES) ** 2).astype(np.float32)
    # A plane that was fitted to the outside alone would leave it quieter than the rest.
    pixels = remove_planes(to_images(spectra * blur), 0).reshape(len(spectra), -1)
    averager = _ring_averager(size)[0]
    return pixels @ averager, pixels**2 @ averager


def _free_of_ice(powers: np.ndarray) -> np.ndarray:
    """`(n,)` which blurred images are of ordinary power. A few with ice on them would outweigh the rest."""
    low, middle = np.quantile(powers, [0.16, 0.5])
    return powers <= middle + _ICY * (middle - low)


def _split_off_mean(
    means: np.ndarray, squares: np.ndarray, areas: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The profile that the images share, whatever their contrast and sign, and their variances about it."""
    weighted = means * np.sqrt(areas)
    shared = np.linalg.eigh(weighted.T @ weighted)[1][:, -1]
    profile = shared / np.sqrt(areas)
    fitted = np.outer(weighted @ shared, profile)
    return profile, squares - fitted * (2 * means - fitted)


def _trough_end(excess: np.ndarray, level: float) -> int:
    """The last ring before the variance rises again. A long molecule's tips fade out along the way."""
    risen = excess > np.minimum.accumulate(excess) + level
    return int(risen.argmax()) - 1 if risen.any() else int(excess.argmin())


def _last_ring(profile: np.ndarray, variances: np.ndarray, side: int, tips: bool) -> tuple[int, bool]:
    """The particle's outermost ring, and whether neighbours lie beyond. Ring `side` touches the box."""
    first = max(1, side // 8)  # the rings within hold too few pixels
    rings = np.arange(first, side + 1)
    # Neighbours make slopes in the mean too, but vary more.
    scatter = variances.mean(axis=0)[rings]
    slopes = np.abs(np.gradient(profile))[rings] * np.sqrt(rings / scatter.clip(np.median(scatter) + 1e-20))
    edge = int(rings[slopes.argmax()])
    # Each ring's variance over that of the corners.
    excesses = variances[:, : side + 1] - variances[:, side:].mean(axis=1, keepdims=True)
    excess, error = excesses.mean(axis=0), excesses.std(axis=0) / np.sqrt(len(excesses))
    clear = np.abs(excess) > _CLEAR * error
    span = np.ptp(excess[rings])
    if (clear & (excess < -_CROWDED * span))[rings].any():
        # Somewhere is quieter than the corners, so they hold more than noise. Stop in the gap.
        beyond = excess[edge:]
        gap = edge + int((beyond <= beyond.min() + _CROWDED * span).argmax())
        onward = np.append(excess[gap:], 0)
        if (onward - np.minimum.accumulate(onward)).max() > _CROWDED * span:  # a filament only fades
            return gap + (_trough_end(excess[gap:], _LEVEL * span) if tips else 0), True
    if not clear[rings].any():
        return side, False
    peak = int(rings[excess[rings].argmax()])
    quiet = (excess <= np.maximum(_FAINT * excess[peak], error)) & (np.arange(side + 1) >= max(edge, peak))
    # Nothing is out there but noise, so a margin is cheap, and a faint tip may be the part that moves.
    return (int(quiet.argmax()) + max(1, side // 16) if quiet.any() else side), False
