"""The FSC in cones (Tan et al., 2017), and the distribution of views, over one set of directions.

A direction and its opposite are one, as they are in a spectrum. All are (x, y, z).
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from ..io.inputs.directions import even_directions
from ..runtime.threads import thread_map
from . import fsc
from .whitening import WhiteHalves, crossings

CONE_DEG = 20.0  # from the axis to the edge
_COUNT = 400  # directions in a hemisphere, 7° apart
_TABLE_SIDE = 192  # of the table of the nearest direction, whose cells are then about 1° wide
_UNEVEN = 1.3  # the worst resolution over the best, from which a map looks stretched
_FIRST_FILLED = 5  # the shell from which a cone has ten samples. Before it, all are pooled.
_HALF = 0.5  # a second threshold, since the best directions may hold beyond the voxels' limit
_WIDE_GAP = 0.5  # of Fisher's z there: about 4 times the SNR, where a molecule's own structure gives up to 2
_SURELY = 4.5  # standard errors. By chance, the extremes of the 17 cones that fit apart differ by 2.5.


class Unevenness(NamedTuple):
    """The shells that the worst direction and the best reach, at a threshold."""

    threshold: float
    worst: float
    best: float


class DirectionalFsc(NamedTuple):
    """Attributes:
    shells: `(d,)` the frequency that each of `cone_axes()` reaches, in cycles across the box.
    curves: `(d, k)` their FSC, by shell.
    mean_fsc: `(d,)` of each curve, out to the map's resolution.
    uneven: if the best and the worst differ much, and by more than chance.
    """

    shells: np.ndarray
    curves: np.ndarray
    mean_fsc: np.ndarray
    uneven: Unevenness | None


@cache
def cone_axes() -> np.ndarray:
    """`(d, 3)` unit vectors with z > 0, spread evenly."""
    return even_directions(_COUNT, half=True)


def nearest_direction(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The place in `cone_axes()` for vectors of any length, whose parts broadcast."""
    scale = np.copysign((_TABLE_SIDE - 1) / 2, x) / (np.sqrt(x * x + y * y + z * z) + np.abs(x) + 1e-9)
    rows, columns = ((part * scale + _TABLE_SIDE / 2).astype(np.intp) for part in (y, z))
    return _nearest_table()[rows, columns]


@cache
def cell_shares() -> np.ndarray:
    """`(d,)` the share of all directions that each is the nearest to. They differ a little, near z = 0."""
    fine = even_directions(200 * _COUNT, half=True)
    return np.bincount(nearest_direction(*fine.T), minlength=_COUNT) / len(fine)


def count_views(poses: np.ndarray, group: np.ndarray) -> np.ndarray:
    """`(d,)` how many of `(n, 3, 3)` poses look along each direction. Symmetry mates share a particle."""
    counts = sum(np.bincount(nearest_direction(*(poses[:, 2] @ turn).T), minlength=_COUNT) for turn in group)
    return np.asarray(counts) / len(group)


def directional_fsc(white: WhiteHalves, group: np.ndarray) -> DirectionalFsc:
    """For a map with the `(g, 3, 3)` point group's symmetry."""
    vectors = cone_axes()
    cones = np.abs(vectors @ vectors.T) >= np.cos(np.radians(CONE_DEG))
    cross, first, second, samples = cones @ _sums_by_direction(white)
    for sums in (cross, first, second):
        sums[:, :_FIRST_FILLED] = sums[:, :_FIRST_FILLED].mean(axis=0)
    curves = cross / (np.sqrt(first * second) + 1e-300)
    curves[:, 0] = 1
    # A mask makes neighbouring samples alike, and so does a symmetry axis in or near a cone.
    squares = white.mask**2
    free_share = squares.mean() ** 2 / ((squares**2).mean() + 1e-30)
    mates = (np.abs(((vectors @ group) * vectors).sum(axis=2)) >= np.cos(np.radians(2 * CONE_DEG))).sum(
        axis=0
    )
    free = 2 * free_share * samples / mates[:, None]

    def reached(threshold: float) -> np.ndarray:
        """The mean over a cone once more, as the extremes of many noisy values would be too far apart."""
        return cones @ crossings(curves, threshold) / cones.sum(axis=1)

    readings = {threshold: reached(threshold) for threshold in (white.threshold, _HALF)}
    uneven = [
        Unevenness(threshold, own.min() * white.doubt, own.max() * white.doubt)
        for threshold, own in readings.items()
        if _differ(own, curves, free, _WIDE_GAP if threshold == _HALF else 0)
    ]
    shells = readings[white.threshold]
    mean_fsc = curves[:, 1 : int(shells.mean()) + 2].mean(axis=1)
    return DirectionalFsc((shells * white.doubt).clip(1), curves, mean_fsc, uneven[0] if uneven else None)


def weakest_axis(mean_fsc: np.ndarray) -> np.ndarray:
    """`(3,)` the shortest axis of the ellipsoid that fits the `(d,)` values.

    Crowded views leave a broad cap of directions equally weak, in which the least value could be anywhere.
    """
    vectors = cone_axes()
    return np.linalg.eigh(vectors.T * (mean_fsc - mean_fsc.mean()) @ vectors)[1][:, 0]


def _differ(shells: np.ndarray, curves: np.ndarray, free: np.ndarray, least_gap: float) -> bool:
    """Whether the best of `(d,)` shells is far beyond the worst, by curves of `(d, k)` free samples."""
    low, high = max(shells.min(), _FIRST_FILLED), shells.max()
    if high < _UNEVEN * low:
        return False
    ends, between = [shells.argmin(), shells.argmax()], slice(int(low), int(high) + 1)
    (worst, best), counts = np.arctanh(curves[ends, between].clip(-0.99, 0.99)), free[ends, between] + 1e-9
    weights = 1 / (1 / counts).sum(axis=0)  # Fisher's z has a variance of 1 over the count
    gap = np.average(best - worst, weights=weights)
    return bool(gap > max(least_gap, _SURELY / np.sqrt(weights.sum())))


def _sums_by_direction(white: WhiteHalves) -> np.ndarray:
    """`(4, d, k)` sums of Re(a b̄), |a|², |b|² and 1 over the masked halves' spectra."""
    first, second = (fsc.spectrum_of(half, white.mask) for half in white.halves)
    size, count = len(first), len(first) // 2 + 1
    k, shells = np.rint(np.fft.fftfreq(size) * size).astype(np.float32), fsc.shell_numbers(size)

    def slab(start: int) -> np.ndarray:
        own = slice(start, start + 8)
        inside = shells[own] < count
        directions = nearest_direction(np.arange(count, dtype=np.float32), k[:, None], k[own, None, None])
        a, b, cells = first[own][inside], second[own][inside], (directions * count + shells[own])[inside]
        products = [x.real * y.real + x.imag * y.imag for x, y in ((a, b), (a, a), (b, b))]
        return np.array([np.bincount(cells, values, _COUNT * count) for values in (*products, None)])

    return np.reshape(sum(thread_map(slab, range(0, size, 8))), (4, _COUNT, count))


@cache
def _nearest_table() -> np.ndarray:
    """Over the stereographic projection (y, z) / (1 + x) of the directions with x ≥ 0."""
    u, v = np.meshgrid(*[np.linspace(-1, 1, _TABLE_SIDE, dtype=np.float32)] * 2, indexing="ij")
    vectors = np.stack([1 - u * u - v * v, 2 * u, 2 * v], axis=-1)
    return np.array([np.abs(row @ cone_axes().T.astype(np.float32)).argmax(axis=1) for row in vectors])
