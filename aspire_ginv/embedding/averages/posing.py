"""How likely each class and angle is for an image, and its best shift, given averages on a polar grid."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.fft

from ...images.frame import to_images
from ..kernels.steerable import as_real
from .polar import PolarGrid
from .preparing import Weighted

_STEPS = np.arange(-3, 4)  # of the shifts, along either axis; the next match goes on from the best
_FEWEST_ANGLES = 216  # steps under 2°, in a length that the FFT does fast
_SHARPEST = 3  # second difference of the log likelihood; a sharper peak would stick to one angle
_NEGLIGIBLE = 9  # in log likelihood below an image's best, where a class weighs about 1e-4


class Rings(NamedTuple):
    """Masked, `Weighted` images on a `PolarGrid`."""

    samples: np.ndarray  # (n, spokes, rings)
    transfers: np.ndarray  # (n, rings)

    @classmethod
    def of(cls, weighted: Weighted, mask: np.ndarray, grid: PolarGrid) -> Rings:
        nodes = np.arange(weighted.transfers.shape[1])
        between = np.array([np.interp(grid.radii * grid.size_px, nodes, unit) for unit in np.eye(len(nodes))])
        return cls(grid.sample(to_images(weighted.spectra) * mask), weighted.transfers @ between.astype("f4"))

    def take(self, rows: np.ndarray) -> Rings:
        return Rings(self.samples[rows], self.transfers[rows])


class Poses(NamedTuple):
    """An image moved by -shift, and then turned by its angle, lies on its class's average."""

    classes: np.ndarray  # (n,)
    angles_rad: np.ndarray  # (n,)
    shifts_px: np.ndarray  # (n, 2) (x, y)

    def take(self, rows: np.ndarray) -> Poses:
        return Poses(*(part[rows] for part in self))

    def put(self, rows: np.ndarray, poses: Poses) -> None:
        for whole, part in zip(self, poses):
            whole[rows] = part


class Belief(NamedTuple):
    """What is known of some images' classes and angles."""

    coefficients: np.ndarray  # (frequencies, n, rings) of the images, at the shifts that they were given
    weights: np.ndarray  # (frequencies, n, classes) each class's probability, times its angle's mean phasor
    expected: np.ndarray | float  # like `coefficients`: the images without noise or CTF
    poses: Poses  # the likeliest

    @classmethod
    def certain(cls, grid: PolarGrid, rings: Rings, poses: Poses, count: int) -> Belief:
        coefficients = grid.to_coefficients(rings.samples * grid.ramps(-poses.shifts_px))
        weights = np.zeros((*coefficients.shape[:2], count), np.complex64)
        turns = np.exp(-1j * np.outer(np.arange(len(weights)), poses.angles_rad))
        weights[:, np.arange(len(poses.classes)), poses.classes] = turns
        return cls(coefficients, weights, 0.0, poses)


class ShiftGrid:
    """A few shifts about the present one, and none beyond `reach_px`."""

    def __init__(self, grid: PolarGrid, reach_px: float) -> None:
        self.reach_px, self.step_px = reach_px, 0.35 / grid.radii[-1]
        self.moves_px = self.step_px * np.stack(np.meshgrid(_STEPS, _STEPS), -1).reshape(-1, 2)
        self.ramps = as_real(grid.ramps(self.moves_px).reshape(len(self.moves_px), -1)).T


class References:
    """Class averages, `(frequencies, classes, rings)` and free of the CTF.

    `noise`, `(frequencies, 1, rings)`, is the variance in one image.
    Shifts have a Gaussian prior of `spread_px`.
    """

    def __init__(
        self, grid: PolarGrid, shifts: ShiftGrid, averages: np.ndarray, noise: np.ndarray, spread_px: float
    ) -> None:
        self.count, self._averages, self._noise = averages.shape[1], averages, noise
        self._grid, self._shifts, self._spread_px = grid, shifts, spread_px
        self._templates = np.ascontiguousarray((averages / noise).conj().swapaxes(1, 2))
        powers = np.abs(averages) ** 2 / noise
        self._costs = (powers.sum(axis=0) - powers[0] / 2).T  # frequency 0 has no conjugate twin

    def match(self, rings: Rings, shifts_px: np.ndarray) -> Belief:
        """Weigh every class at every angle, at the `(n, 2)` shifts so far, and then improve those."""
        moved = rings.samples * self._grid.ramps(-shifts_px)
        coefficients = self._grid.to_coefficients(moved)
        products = (coefficients @ self._templates).transpose(1, 2, 0)
        steps = max(_FEWEST_ANGLES, 2 * len(coefficients) - 2)
        likelihoods = scipy.fft.irfft(products, steps, norm="forward")  # (n, classes, angles), as logarithms
        likelihoods -= (rings.transfers @ self._costs)[:, :, None]
        weights, classes, angles_rad = _posterior(likelihoods, len(coefficients))
        expected = weights.conj() @ self._averages
        if self._shifts.reach_px:
            shifts_px = self._slide(moved, self._grid.to_samples(expected / self._noise), shifts_px)
        return Belief(coefficients, weights, expected, Poses(classes, angles_rad, shifts_px))

    def _slide(self, moved: np.ndarray, templates: np.ndarray, shifts_px: np.ndarray) -> np.ndarray:
        n, near = len(moved), self._shifts
        surfaces = 2 * as_real((moved * templates.conj()).reshape(n, -1)) @ near.ramps
        surfaces -= 0.5 * ((shifts_px[:, None] + near.moves_px) ** 2).sum(axis=2) / self._spread_px**2
        steps = _peak_steps(surfaces.reshape(n, len(_STEPS), len(_STEPS)))
        return np.clip(shifts_px + near.step_px * steps, -near.reach_px, near.reach_px)


def _posterior(likelihoods: np.ndarray, frequencies: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`Belief.weights` and the likeliest classes and angles. The last axis turns the class onto the image."""
    n, count, steps = likelihoods.shape
    rows, peaks = np.arange(n), likelihoods.max(axis=2)
    best = peaks.argmax(axis=1)
    step = likelihoods[rows, best].argmax(axis=1)
    before, top, after = (likelihoods[rows, best, (step + d) % steps] for d in (-1, 0, 1))
    # A clean image's peak is widened to a step, or it would stick to one, and hold its shift there too.
    softening = 1 / np.maximum((2 * top - before - after) / _SHARPEST, 1)[:, None]
    images, classes = np.nonzero((top[:, None] - peaks) * softening <= _NEGLIGIBLE)
    probabilities = np.exp(
        np.maximum((likelihoods[images, classes] - top[images, None]) * softening[images], -40)
    )
    probabilities /= np.bincount(images, probabilities.sum(axis=1)).astype(np.float32)[images, None]
    weights = np.zeros((frequencies, n, count), np.complex64)
    weights[:, images, classes] = scipy.fft.rfft(probabilities)[:, :frequencies].conj().T
    return weights, best, -2 * np.pi * (step + _parabola_top(before, top, after)) / steps


def _peak_steps(surfaces: np.ndarray) -> np.ndarray:
    """`(n, 2)` (x, y) steps from the middle of `(n, y, x)` surfaces to their peaks."""
    n, side, _ = surfaces.shape
    rows, inner = np.arange(n), surfaces[:, 1:-1, 1:-1].reshape(n, -1)
    y, x = np.array(np.divmod(inner.argmax(axis=1), side - 2)) + 1
    rest = _parabola_top(
        *(np.array([surfaces[rows, y, x + d], surfaces[rows, y + d, x]]) for d in (-1, 0, 1))
    )
    return (np.array([x, y]) - side // 2 + rest).T


def _parabola_top(before: np.ndarray, here: np.ndarray, after: np.ndarray) -> np.ndarray:
    return np.clip((after - before) / 2 / np.maximum(2 * here - before - after, 1e-12), -1, 1)
