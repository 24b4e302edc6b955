"""The best pose and shift of any image, against a finished map."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..volumes.sections import Sections
from .matching import hemisphere
from .scene import Scene

_COARSE_DIRECTIONS = 200
_DENSITY_RAD = np.radians(10)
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
        self, scene: Scene, volume: np.ndarray, directions: int, seen: np.ndarray | None = None
    ) -> None:
        self._scene, self._volume = scene, volume
        self._coarse = scene.matcher(volume, hemisphere(_COARSE_DIRECTIONS), 0.7 * scene.lattice.radius)
        self._fine = scene.matcher(volume, hemisphere(directions))
        self._priors = [
            _log_density(each.poses[:, 2], seen, scene.group) for each in (self._coarse, self._fine)
        ]

    def place(self, sections: Sections) -> Placing:
        scene, n = self._scene, len(sections)
        angles = 2 * np.pi * np.arange(6) / 6
        around = np.vstack([[0, 0], np.column_stack([np.cos(angles), np.sin(angles)])]) * min(1, scene.spread)
        tried = (scene.centre(sections, self._volume)[:, None] + around).reshape(-1, 2)
        scores, images = self._coarse.score(
            scene.shifted(sections.take(np.repeat(np.arange(n), len(around))), tried)
        )
        scores -= ((tried**2).sum(axis=1) / (2 * scene.spread**2))[:, None] - self._priors[0]
        which, chosen = np.divmod(scores.reshape(n, -1).argmax(axis=1), scores.shape[1])
        poses = self._coarse.orient(images, np.arange(n) * len(around) + which, chosen)
        shifts = scene.shift_search.best(sections, self._coarse.view(poses), scene.spread)
        scores, images = self._fine.score(scene.shifted(sections, shifts))
        scores += self._priors[1]
        poses = self._fine.orient(images, np.arange(n), scores.argmax(axis=1))
        return Placing(
            poses, scene.shift_search.best(sections, self._fine.view(poses), scene.spread), scores.max(axis=1)
        )


def _log_density(directions: np.ndarray, seen: np.ndarray | None, group: np.ndarray) -> np.ndarray:
    """`(len(directions),)` of the seen ones and their equivalents, over an even density."""
    if seen is None:
        return np.zeros(len(directions))
    cosines = np.abs(directions @ (seen[: 8000 // len(group)] @ group).reshape(-1, 3).T)
    density = np.exp((cosines - 1) / np.float32(_DENSITY_RAD**2)).mean(axis=1)
    return np.log(density / density.mean() + _LEAST_DENSITY)
