"""Each condition's envelope, noise and magnification, measured against the map of all.

A condition's map is regressed on the common map, its B-factor and its dilation. Voxels that fit badly are
weighed less, so a change of the molecule, which is local, is not taken for optics, which act everywhere.
"""

from __future__ import annotations

import numpy as np
import scipy.fft

from ..volumes.calibration import Calibration
from ..volumes.lattice import Lattice
from ..volumes.posed import Posed
from ..volumes.reconstruction import Backprojector
from ..volumes.sections import Sections
from ..volumes.window import Window

_ROWS, _FEWEST_ROWS = 2000, 200  # of a condition: they give its magnification to 0.03% and to 0.1%
_MAGNIFICATION_Z = 5.0  # standard errors
_MOSTLY = 0.5  # of the difference in power: a molecule's own motion is hardly ever so near a dilation
_SHRINKAGE = 0.05  # of the columns' noise, which is left in the fit to steady it where the map has no detail
_MOST_MAGNIFICATION = 0.08  # beyond which the first order fails, and the refinement too


def calibrate_conditions(
    window: Window,
    posed: Posed,
    conditions: np.ndarray,
    owners: np.ndarray,
    group: np.ndarray,
    seed: int,
    used: np.ndarray,
) -> Calibration:
    """From the rows that are `(n,)` `used`. Conditions with too few of them are taken to be usual."""
    lattice, rng = window.lattice, np.random.default_rng(seed)
    count, rings = conditions.max() + 1, np.arange(lattice.radius + 1)
    ones = np.ones((count, len(rings)))
    found = Calibration(rings / (window.field_px * window.frame.pixel), ones, ones, np.ones(count))
    known = np.flatnonzero(np.bincount(conditions[used]) >= _FEWEST_ROWS)
    if len(known) < 2:
        return found
    rows = np.concatenate(
        [np.sort(rng.permutation(np.flatnonzero(used & (conditions == k)))[:_ROWS]) for k in known]
    )
    read, conditions = posed.read(window, rows), conditions[rows]
    read = read.posed(read.poses @ group[rng.integers(len(group), size=len(rows))])
    halves = rng.integers(2, size=owners.max() + 1)[owners[rows]]
    for _ in range(3):
        sections = found.applied(window, read, conditions)
        powers, sound = _noise_and_sound_rows(window, sections, conditions)
        noise = np.array(
            [lattice.ring_means(np.median(powers[conditions == k], axis=0)) ** 0.5 for k in known]
        )
        maps = np.array(
            [
                [
                    Backprojector(lattice).backproject(sections.take(own & (halves == half))).solve()
                    for half in (0, 1)
                ]
                for own in (sound & (conditions == k) for k in known)
            ]
        )
        weights = lattice.ring_means((sections.transfer**2).mean(axis=0)) ** 0.5 / noise.mean(axis=0)
        scales, blurs, dilations = _regress(window, maps, weights).T
        envelopes = np.log1p(scales.clip(-0.8))[:, None] + np.outer(blurs, _blur_profile(lattice, rings))
        scaled = _times(found.magnifications, known, dilations)
        found = Calibration(
            found.frequencies,
            _times(found.envelopes, known, envelopes),
            _times(found.noise, known, np.log(noise)),
            (scaled / scaled.max()).clip(1 - _MOST_MAGNIFICATION),
        )
        if not dilations.any():
            break
    return found


def _times(gains: np.ndarray, known: np.ndarray, logs: np.ndarray) -> np.ndarray:
    gains = gains.copy()
    gains[known] *= np.exp(logs - logs.mean(axis=0))
    return gains


def _noise_and_sound_rows(
    window: Window, sections: Sections, conditions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`(n, p)` the power that the common map leaves, and `(n,)` which images hold the molecule.

    Junk would dim a condition's map, and its sound particles would then seem too bright.
    """
    lattice = window.lattice
    mean = Backprojector(lattice).backproject(sections).solve() * window.support
    signal = sections.transfer * lattice.project(lattice.transform(mean[..., None]), sections.poses)
    weights = 1 / lattice.ring_means(np.median(np.abs(sections.values - signal) ** 2, axis=0))[lattice.rings]
    contrasts = (sections.values * signal.conj()).real @ weights / (np.abs(signal) ** 2 @ weights + 1e-30)
    usual = np.zeros(len(contrasts), np.float32)
    for own in (conditions == k for k in np.unique(conditions)):
        usual[own] = np.quantile(contrasts[own], 0.75)
    sound = contrasts > usual - np.abs(usual) / 2
    return np.abs(sections.values - contrasts[:, None].astype(np.float32) * signal) ** 2, sound


def _blur_profile(lattice: Lattice, radii: np.ndarray) -> np.ndarray:
    """k², from where most of a map's power is, so that a B-factor and a scale add in the logarithm."""
    return (radii / lattice.radius) ** 2 - 0.2


def _regress(window: Window, maps: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`(conditions, 3)` the scale, blur and dilation of `(conditions, 2, s, s, s)` half maps.

    The `(rings,)` weights whiten their noise. A dilation is 0 unless it is most of what differs.
    """
    lattice, inside = window.lattice, window.support > 0.5
    radii = np.sqrt(sum(k**2 for k in lattice.frequencies))
    whitening = np.interp(radii, np.arange(len(weights)), weights, right=0) * (radii > 1.5)

    def filtered(volume: np.ndarray, gains: np.ndarray) -> np.ndarray:
        return scipy.fft.irfftn(scipy.fft.rfftn(volume) * gains, volume.shape)

    def columns(mean: np.ndarray) -> np.ndarray:
        places = lattice.axis, lattice.axis[:, None], lattice.axis[:, None, None]
        slopes = (filtered(mean, 2j * np.pi / lattice.size * k) for k in lattice.frequencies)
        dilation = -sum(x * slope for x, slope in zip(places, slopes)) - 3 * mean
        parts = mean, filtered(mean, _blur_profile(lattice, radii)), dilation
        return np.column_stack([filtered(part, whitening)[inside] for part in parts])

    maps = maps * window.support
    means = maps.mean(axis=0)
    # Each half meets the other's common map, whose noise it does not share.
    design = np.array([columns(mean) for mean in means[::-1]])
    apart = np.array([[filtered(half, whitening)[inside] for half in own - means] for own in maps])
    return np.array([_robust_fit(design, own, inside) for own in apart])


def _robust_fit(design: np.ndarray, values: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """`(3,)` from two halves' `(2, v, 3)` columns and `(2, v)` values, at the voxels `inside`.

    Noise in the columns would shrink the fit, so each half's are the instruments of the other's.
    """
    from scipy.ndimage import gaussian_filter

    noise, power = np.mean((values[0] - values[1]) ** 2) / 4 + 1e-30, np.zeros(inside.shape)

    def solved(count: int, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        own = design[..., :count]
        noisy, clean = (
            np.einsum("hva,v,hvb->ab", own, weights, each, optimize=True) for each in (own, own[::-1])
        )
        inverse = np.linalg.pinv(clean + _SHRINKAGE * (noisy - clean))
        found = inverse @ np.einsum("hva,v,hv->a", own, weights, values, optimize=True)
        return found, values - own @ found, inverse @ noisy @ inverse

    weights = np.ones(values.shape[1])
    for _ in range(4):
        power[inside] = solved(3, weights)[1].mean(axis=0) ** 2
        weights = noise / (noise + gaussian_filter(power, 1.5)[inside])
    (with_it, after, covariance), (without, before, _) = solved(3, weights), solved(2, weights)
    # A half has twice the noise, and the band fills half of the box's frequencies.
    significant = with_it[2] ** 2 > _MAGNIFICATION_Z**2 * 4 * noise * covariance[2, 2]
    left, whole = (weights @ (own[0] * own[1]) for own in (after, before))
    return with_it if significant and left < (1 - _MOSTLY) * whole else np.r_[without, 0]
