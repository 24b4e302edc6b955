"""Match images to a map's projections. Over the in-plane angle and the mirror, that is the minimum kernel."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import scipy.special

from ..inputs.directions import even_directions
from ..kernels.minimum import RotationMetric
from ..kernels.steerable import energies
from ..volumes.lattice import Lattice
from ..volumes.sections import Sections

_KEPT_ENERGY = 0.995
_SHIFT_STEP = 0.5  # voxels


def hemisphere(count: int) -> np.ndarray:
    """`(count, 3, 3)` poses whose directions lie evenly over half the sphere."""
    x, y, z = even_directions(count, half=True).T
    r = np.hypot(x, y)
    cos, sin = x / r, y / r
    rows = [[z * cos, z * sin, -r], [-sin, cos, 0 * z], [x, y, z]]
    return np.moveaxis(np.array(rows, np.float32), -1, 0)


@lru_cache(maxsize=2)
def fourier_bessel_table(radius: int) -> tuple[np.ndarray, np.ndarray]:
    """The `(2p, q)` matrix from a lattice's points, as real numbers, to steerable coefficients; and their ℓ.

    The basis is that of the disc inside the box, whose Fourier transforms are known in closed form.
    """
    kx, ky, _ = Lattice(2 * radius + 2, radius).points.astype(float)
    radii, places = np.unique(np.pi * np.hypot(kx, ky), return_inverse=True)
    blocks, frequencies = [], []
    for ell in range(int(np.pi * radius)):
        zeros = scipy.special.jn_zeros(ell, radius + 1 - ell // 4)
        zeros = zeros[zeros <= np.pi * (radius + 0.5)]
        radial = (
            np.sqrt(np.pi) * zeros * scipy.special.jv(ell, radii)[:, None] / (zeros**2 - radii[:, None] ** 2)
        )
        wave = (
            radial[places]
            * (1j**ell * np.exp(-1j * ell * np.arctan2(ky, kx)))[:, None]
            * (2 if ell else 2**0.5)
        )
        # A point stands for its opposite too, so even ℓ keep only the real part, and odd the imaginary.
        blocks.append(
            np.stack([wave * (ell % 2 == 0), 1j * wave * (ell % 2)], axis=1).reshape(2 * len(kx), -1)
        )
        frequencies += [ell] * len(zeros)
    return np.concatenate(blocks, axis=1).astype(np.complex64), np.array(frequencies)


class Matcher:
    """A map's projections along some poses, against which whitened sections are scored out to `cycles`.

    `transfer_power` is `(p,)`, a typical image's, by which coefficients that count for nothing are left out.
    """

    def __init__(
        self,
        lattice: Lattice,
        volume: np.ndarray,
        poses: np.ndarray,
        cycles: float,
        transfer_power: np.ndarray,
    ) -> None:
        self.lattice, self.poses, self.grid = lattice, poses, lattice.transform(volume[..., None])
        self.band = np.clip((cycles + 1 - np.hypot(*lattice.points[:2])) / 2, 0, 1).astype(np.float32)
        views = lattice.project(self.grid, poses)
        table, frequencies = fourier_bessel_table(lattice.radius)
        weighted = (views * np.sqrt(self.band * transfer_power, dtype=np.float32)).view(np.float32)
        worth = (np.abs((weighted[:64] @ table.view(np.float32)).view(np.complex64)) ** 2).sum(axis=0)
        order = np.argsort(-worth * (frequencies > 0))  # the round part is kept anyway
        share = np.cumsum((worth * (frequencies > 0))[order])
        kept = np.union1d(
            order[: np.searchsorted(share, _KEPT_ENERGY * share[-1]) + 1], np.flatnonzero(frequencies == 0)
        )
        self._table = np.ascontiguousarray(table[:, kept]).view(np.float32)
        self._frequencies = frequencies[kept]
        self._templates, self._lengths = self._as_metric(views)
        rings = np.eye(lattice.radius + 1, dtype=np.float32)[lattice.rings]
        self._ring_powers = np.abs(views) ** 2 * self.band @ rings
        self._ring_means = rings / rings.sum(axis=0).clip(1)

    def _as_metric(self, values: np.ndarray) -> tuple[RotationMetric, np.ndarray]:
        coefficients = (values.view(np.float32) @ self._table).view(np.complex64)
        lengths = np.sqrt(energies(coefficients)).clip(1e-15)
        return RotationMetric(coefficients / lengths[:, None], self._frequencies, mirrors=True), lengths

    def score(self, sections: Sections) -> tuple[np.ndarray, RotationMetric]:
        """`(n, poses)` log likelihoods, over that of an empty image; and the images, for `orient`."""
        images, lengths = self._as_metric(sections.values * (sections.transfer * self.band))
        overlaps = (1 - images.tile(self._templates) / 2) * lengths[:, None] * self._lengths
        return overlaps - sections.transfer**2 @ self._ring_means @ self._ring_powers.T / 2, images

    def orient(self, images: RotationMetric, rows: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """`(len(rows), 3, 3)` whole poses of these images, given the projection that each has `chosen`."""
        _, angles_rad, mirrored = images.correlate(self._templates, rows, chosen)
        cos, sin, flip = np.cos(angles_rad), np.sin(angles_rad), np.where(mirrored, -1, 1)
        turns = np.zeros((len(rows), 3, 3), np.float32)
        turns[:, 0, 0], turns[:, 0, 1], turns[:, 1, 0], turns[:, 1, 1] = cos, -sin * flip, sin, cos * flip
        turns[:, 2, 2] = flip  # a mirror image is the view from the other side
        return turns @ self.poses[chosen]

    def view(self, poses: np.ndarray) -> np.ndarray:
        return self.lattice.project(self.grid, poses) * self.band


class ShiftSearch:
    """Every shift within `reach` voxels along both axes, at once."""

    def __init__(self, lattice: Lattice, reach: float) -> None:
        axis = np.linspace(-reach, reach, 2 * int(np.ceil(reach / _SHIFT_STEP)) + 1)
        self._shifts = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2).astype(np.float32)
        self._ramps = np.ascontiguousarray(lattice.ramps(self._shifts).conj().view(np.float32).T)

    def best(self, sections: Sections, views: np.ndarray, spread: float) -> np.ndarray:
        """`(n, 2)` shifts that lay each image on its view, under a Gaussian prior of this `spread`."""
        logs = (sections.values * sections.transfer * views.conj()).view(np.float32) @ self._ramps
        logs -= (self._shifts**2).sum(axis=1) / np.float32(2 * spread**2)
        chances = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -30))
        return chances @ self._shifts / chances.sum(axis=1, keepdims=True)
