"""Global search for the best pose and shift of any image, against a finished map."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..volumes.sections import Sections
from .sampling import PoseSampling

_COARSE_DIRECTIONS = 200  # 10° apart: near enough to find the shift, for which alone they serve
_DENSITY_RAD = np.radians(10)  # by which seen directions are blurred: about their error
_LEAST_DENSITY = 0.1  # of an even one


class Placing(NamedTuple):
    poses: np.ndarray  # (n, 3, 3)
    shifts: np.ndarray  # (n, 2) voxels
    scores: np.ndarray  # (n,) log likelihoods


class Placer:
    """Tries a few shifts on a coarse grid of directions, and then the best shift on a fine one.

    `seen` is `(m, 3)` directions of other images, whose density is then the prior.
    """

    def __init__(
        self, sampling: PoseSampling, volume: np.ndarray, directions: int, seen: np.ndarray | None = None
    ) -> None:
        self._sampling, self._volume = sampling, volume
        self._coarse = sampling.matcher(volume, _COARSE_DIRECTIONS, 0.7 * sampling.lattice.radius)
        self._fine = sampling.matcher(volume, directions)
        self._priors = [
            _log_density(each.poses[:, 2], seen, sampling.group) for each in (self._coarse, self._fine)
        ]

    def place(self, sections: Sections) -> Placing:
        sampling, n = self._sampling, len(sections)
        angles = 2 * np.pi * np.arange(6) / 6
        around = np.vstack([[0, 0], np.column_stack([np.cos(angles), np.sin(angles)])]) * min(
            1, sampling.spread
        )
        tried = (sampling.centre(sections, self._volume)[:, None] + around).reshape(-1, 2)
        scores, images = self._coarse.score(
            sampling.shifted(sections.take(np.repeat(np.arange(n), len(around))), tried)
        )
        scores -= ((tried**2).sum(axis=1) / (2 * sampling.spread**2))[:, None] - self._priors[0]
        which, chosen = np.divmod(scores.reshape(n, -1).argmax(axis=1), scores.shape[1])
        poses = self._coarse.orient(images, np.arange(n) * len(around) + which, chosen)
        shifts = sampling.shift_search.best(sections, self._coarse.view(poses), sampling.spread)
        scores, images = self._fine.score(sampling.shifted(sections, shifts))
        scores += self._priors[1]
        poses = self._fine.orient(images, np.arange(n), scores.argmax(axis=1))
        return Placing(
            poses,
            sampling.shift_search.best(sections, self._fine.view(poses), sampling.spread),
            scores.max(axis=1),
        )


def _log_density(directions: np.ndarray, seen: np.ndarray | None, group: np.ndarray) -> np.ndarray:
    """`(len(directions),)` of the seen ones and their equivalents, over an even density."""
    if seen is None:
        return np.zeros(len(directions))
    cosines = np.abs(directions @ (seen[: 8000 // len(group)] @ group).reshape(-1, 3).T)
    density = np.exp((cosines - 1) / np.float32(_DENSITY_RAD**2)).mean(axis=1)
    return np.log(density / density.mean() + _LEAST_DENSITY)
