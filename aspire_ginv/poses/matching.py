"""Match images to a map's projections. Over the in-plane angle and the mirror, that is the minimum kernel."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import scipy.special

from ..compiled.correlating import Templates
from ..embedding.kernels.minimum import RotationMetric
from ..io.inputs.directions import even_directions
from ..volumes.lattice import Lattice
from ..volumes.sections import Sections

_KEPT_ENERGY = 0.98  # of the projections' part that is not round: the rest takes half the coefficients
_WEIGHED_VIEWS = 24  # projections by which coefficients are ranked, which needs no precision
_FEWEST_ANGLES, _MOST_ANGLES = 48, 72  # in plane: 7.5° and 5° apart, as 400 and 800 directions are
_SHIFT_STEP = 0.5  # voxels: a quarter of the shortest wave
_ANY_DIRECTION = np.array([0.21, 0.13, 0.97])  # on no axis of a group, and so inside an asymmetric unit


def hemisphere(count: int) -> np.ndarray:
    """`(count, 3, 3)` poses whose directions lie evenly over half the sphere."""
    x, y, z = even_directions(count, half=True).T
    r = np.hypot(x, y)
    cos, sin = x / r, y / r
    rows = [[z * cos, z * sin, -r], [-sin, cos, 0 * z], [x, y, z]]
    return np.moveaxis(np.array(rows, np.float32), -1, 0)


def asymmetric_unit(poses: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Those of a `hemisphere`'s poses that give each image once, under the group and the mirror."""
    return poses[np.abs(poses[:, 2] @ (group @ _ANY_DIRECTION).T).argmax(axis=1) == 0]


@lru_cache(maxsize=2)
def fourier_bessel_table(radius: int) -> tuple[np.ndarray, np.ndarray]:
    """The `(q, 2, p)` weights of a lattice's points in each steerable coefficient's two parts; and their ℓ.

    A point stands for its opposite too, so even ℓ weigh the points' real parts alone, and odd the imaginary.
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
        wave = (1j * wave if ell % 2 else wave).T
        blocks.append(np.stack([wave.real, wave.imag], axis=1))
        frequencies += [ell] * len(zeros)
    return np.concatenate(blocks).astype(np.float32), np.array(frequencies)


class _Expansion:
    """Sections to some of the steerable coefficients, `kept` of `fourier_bessel_table`'s."""

    def __init__(self, radius: int, kept: np.ndarray | slice) -> None:
        table, frequencies = fourier_bessel_table(radius)
        rows, self.frequencies = np.arange(len(table))[kept], frequencies[kept]
        places = [np.flatnonzero(self.frequencies % 2 == odd) for odd in (0, 1)]
        self._tables = [table[rows[some]].reshape(-1, table.shape[2]).T for some in places]
        self._order = np.argsort(np.concatenate(places))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        parts = [np.ascontiguousarray(p) @ t for p, t in zip((values.real, values.imag), self._tables)]
        return np.hstack(parts).view(np.complex64).take(self._order, axis=1)


@lru_cache(maxsize=2)
def _whole_expansion(radius: int) -> _Expansion:
    return _Expansion(radius, slice(None))


class Matcher:
    """A map's projections along some poses, against which whitened sections are scored out to `cycles`.

    `transfer_power` is `(p,)`, a typical image's, by which coefficients that count for nothing are left out.
    The poses are spread over one of `units` equal parts of the hemisphere.
    """

    def __init__(
        self,
        lattice: Lattice,
        volume: np.ndarray,
        poses: np.ndarray,
        cycles: float,
        transfer_power: np.ndarray,
        units: int = 1,
    ) -> None:
        self.lattice, self.poses, self.grid = lattice, poses, lattice.transform(volume[..., None])
        self.band = np.clip((cycles + 1 - np.hypot(*lattice.points[:2])) / 2, 0, 1).astype(np.float32)
        views = lattice.project(self.grid, poses)
        whole = _whole_expansion(lattice.radius)
        some = views[:: -(-len(views) // _WEIGHED_VIEWS)]
        weighted = whole(some * np.sqrt(self.band * transfer_power, dtype=np.float32))
        worth = (np.abs(weighted) ** 2).sum(axis=0) * (whole.frequencies > 0)
        order = np.argsort(-worth)
        share = np.cumsum(worth[order])
        best = order[: np.searchsorted(share, _KEPT_ENERGY * share[-1]) + 1]
        self._expand = _Expansion(lattice.radius, np.union1d(best, np.flatnonzero(whole.frequencies == 0)))
        self._views = self._as_metric(views)
        spacing_rad = np.sqrt(2 * np.pi / (len(poses) * units))
        angles = int(np.clip(2 * np.pi / spacing_rad, _FEWEST_ANGLES, _MOST_ANGLES))
        self._templates = Templates(self._views.coefficients, self._views.starts, angles)
        rings = np.eye(lattice.radius + 1, dtype=np.float32)[lattice.rings]
        self._ring_powers = np.abs(views) ** 2 * self.band @ rings
        self._ring_means = rings / rings.sum(axis=0).clip(1)

    def _as_metric(self, values: np.ndarray) -> RotationMetric:
        return RotationMetric(self._expand(values), self._expand.frequencies, mirrors=True)

    def score(self, sections: Sections) -> tuple[np.ndarray, RotationMetric]:
        """`(n, poses)` log likelihoods, over that of an empty image; and the images, for `orient`."""
        images = self._as_metric(sections.values * (sections.transfer * self.band))
        powers = sections.transfer**2 @ self._ring_means @ (self._ring_powers.T / 2)
        return self._templates.correlate(images.coefficients) - powers, images

    def orient(self, images: RotationMetric, rows: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """`(len(rows), 3, 3)` whole poses of these images, given the projection that each has `chosen`."""
        _, angles_rad, mirrored = images.correlate(self._views, rows, chosen)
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
        self._lattice, self._axis = lattice, axis

    def best(self, sections: Sections, views: np.ndarray, spread: float) -> np.ndarray:
        """`(n, 2)` shifts that lay each image on its view, under a Gaussian prior of this `spread`."""
        products = sections.values * sections.transfer * views.conj()
        logs = self._lattice.sum_waves(products, -self._axis).reshape(len(products), -1)
        logs -= (self._shifts**2).sum(axis=1) / np.float32(2 * spread**2)
        probabilities = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -30))
        return probabilities @ self._shifts / probabilities.sum(axis=1, keepdims=True)
