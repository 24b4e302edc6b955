"""The straight maps that particles are compared with: one for each half of each state, and their outline."""

from __future__ import annotations

import numpy as np
import scipy.fft
import scipy.ndimage

from ...maps import fsc
from ...volumes.symmetry import symmetrise
from ...volumes.window import Window
from .projection import Band, Template

_OUTLINE_CYCLES = 9  # across the molecule: so blurred a map shows a part that moves as well as one that rests
_OUTLINE_LEVEL = 0.12  # of its highest density
_SPECK = 0.02  # of the largest piece: anything smaller and apart from it is noise


def find_outline(window: Window, volume: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a map in the window's box: which voxels may move, and each one's mass."""
    gains = 0.5 ** ((window.lattice.shells / np.float32(_OUTLINE_CYCLES)) ** 2)
    density = window.brightness(volume) * fsc.volume_of(fsc.spectrum_of(volume) * gains)
    inside = window.support > 0.5
    density -= np.quantile(density[inside], 0.3)  # solvent fills much of the ball round any molecule
    pieces = scipy.ndimage.label(inside & (density >= _OUTLINE_LEVEL * np.quantile(density[inside], 0.995)))[
        0
    ]
    sizes = np.bincount(pieces.ravel())
    sizes[0] = 0
    outline = scipy.ndimage.binary_fill_holes((sizes >= _SPECK * sizes.max())[pieces] & (pieces > 0))
    return outline, np.where(outline, density.clip(1e-20), 0)


def resized(volume: np.ndarray, size: int) -> np.ndarray:
    """The same field in another even box, with the same sum."""
    if size == len(volume):
        return volume
    most = min(size, len(volume)) // 2 - 1
    kept = np.ix_(*[np.arange(-most, most + 1)] * 2, np.arange(most + 1))
    spectrum = np.zeros((size, size, size // 2 + 1), np.complex64)
    spectrum[kept] = scipy.fft.rfftn(volume)[kept]
    return scipy.fft.irfftn(spectrum, (size,) * 3)


def filtered(halves: np.ndarray, band: Band) -> np.ndarray:
    """`(2, size, size, size)` half maps in the band's box, each under its Wiener filter."""
    size, small = band.lattice.size, [resized(half, band.lattice.size) for half in halves]
    inside = np.zeros((size,) * 3, np.float32)
    inside.flat[band.voxels] = 1
    inside = scipy.ndimage.gaussian_filter(inside, 1.0)
    curve = fsc.correlation(fsc.shell_products(*(fsc.spectrum_of(half * inside) for half in small)))
    gains = np.append(np.minimum.accumulate(curve[: band.lattice.radius + 1].clip(0)), 0).astype(np.float32)
    gains = gains.take(band.lattice.shells, mode="clip")
    return np.array([fsc.volume_of(fsc.spectrum_of(half) * gains) for half in small])


def templates_at(maps: np.ndarray, band: Band) -> list[Template]:
    """From `(states, 2, size, size, size)` maps. That of a state's half is number `2 state + half`."""
    return [band.template(half) for halves in maps for half in filtered(halves, band)]


def updated(maps: np.ndarray, band: Band, residuals: np.ndarray, groups: list[np.ndarray]) -> np.ndarray:
    """The maps, once the band's templates have gained their particles' backprojected residuals.

    Those are `(states, 2, blocks, CORNERS)`. Each state has its point group.
    """
    out = maps.copy()
    for state, group in enumerate(groups):
        for half, template in enumerate(filtered(maps[state], band)):
            change, raw = np.zeros_like(template), resized(maps[state, half], len(template))
            change.flat[band.voxels] = (template - raw).flat[band.voxels] + residuals[state, half]
            out[state, half] += resized(symmetrise(band.lattice, change, group), maps.shape[-1])
    return out
