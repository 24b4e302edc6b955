"""The rigid move of one part that takes one map to another, however far it goes.

The model is `B − A = T(M A) − M A`, for a move T and a smooth mask M. Only the difference is fitted, so a
part cannot be matched to its own symmetry copy, and density that comes and goes is at most half explained.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation

from .moves import as_moves, follow_twists
from .registration import pull_back, registration_steps

_BLUR, _PLACE = 0.8, 1.5  # voxels: the σ that takes the finest shells' noise out, and that of a mask
_TURN_STEP_DEG = 24  # of the search, from half of which a fit converges
_STARTS = 6  # of the best in the search, beside no move at all
_ROUNDS = 4, 15  # of fitting each start, and then the best
_COPY_ROUNDS = 8  # of taking the copies' change out, where they overlap
_AS_GOOD = 0.02  # of the difference's power, within which two moves explain it equally
_HARDNESS = 2.0  # the slope that takes a mask towards 0 or 1
_KEPT_POWER = 0.85  # of a part, at least, after interpolation
_CHANGED = 0.05  # of the peak of the difference's local power, below which a place is still


class RigidMove(NamedTuple):
    """Lengths are in voxels from the box's centre."""

    move: np.ndarray  # (4, 4), in the frame of the rest of the first map
    masses: np.ndarray  # (size, size, size) the part's density in the first map
    mass_share: float
    explained: float  # of the difference's power in the cell, less the noise's
    unique: bool  # if not, the part looks alike after other rotations, of which this is the least


def rigid_move(
    first: np.ndarray, second: np.ndarray, group: np.ndarray, site: np.ndarray | None = None
) -> RigidMove | None:
    """From two `(2, size, size, size)` pairs of half maps, in which the molecule is bright.

    Under a `(g, 3, 3)` group, the part is sought in the cell of places that are nearer to the `site` than to
    its copies. With no site, all copies move alike, and it is where the maps differ most. None if they do not
    differ above their noise.
    """
    (a, b), noise = _means_and_noise(first, second)
    pair = _Pair(a, b)
    pair = _Pair(a, pair.second_in_first_frame())
    others = as_moves(group[1:] if site is None else group[:0])
    site = pair.points[pair.change.argmax()] if site is None else site
    cell = (pair.points @ (group @ site).T).max(axis=1) <= pair.points @ site + 1e-3
    cell = cell.reshape(a.shape) & (pair.change > _CHANGED * pair.change.ravel()[cell].max())
    power, noise_power = (pair.difference[cell] ** 2).sum(), (noise[cell] ** 2).sum()
    if power < 3 * noise_power:
        return None
    lost = _smooth(-pair.difference * a) / (_smooth(a**2) + 1e-3 * (a**2).max())
    start = (2 * lost).clip(0, 1) * cell
    if not (start * a.clip(0)).any():
        return None
    starts = [(np.eye(4), cell * np.float32(1)), *((move, start) for move in pair.search(start * a))]
    fits = [pair.fitted(*each, cell, _ROUNDS[0]) for each in starts]
    alike = [fit for fit in fits if fit[2] >= max(each[2] for each in fits) - _AS_GOOD * power]
    least = max(alike, key=lambda fit: np.trace(fit[0]))
    move, mask, gain = pair.fitted(*least[:2], cell, _ROUNDS[1])
    alone = pair
    for _ in range(_COPY_ROUNDS if len(others) else 0):
        # Half steps, as the part's own fit has taken up some of its copies' change.
        own = pair.difference - pair.left(move, mask)
        alone = _Pair(a, (alone.b + pair.b - sum(pair.moved(own, other) for other in others)) / 2)
        move, mask, gain = alone.fitted(move, mask, cell, _ROUNDS[0])
        power = (alone.difference[cell] ** 2).sum()
    unique = not any(_far_apart(least[0], fit[0]) for fit in alike)
    masses = a.clip(0) * (a > 0.2 * a.max())
    share = float((masses * mask).sum() / masses.sum())
    return RigidMove(
        move, masses * mask, share, float(np.clip(gain / max(power - noise_power, noise_power), 0, 1)), unique
    )


def _far_apart(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two moves' rotations differ by over 45°."""
    return bool((first[:3, :3] * second[:3, :3]).sum() < 1 + 2**0.5)


def _smooth(volume: np.ndarray, sigma: float = _PLACE) -> np.ndarray:
    return gaussian_filter(volume.astype(np.float32), sigma, mode="constant", truncate=3)


def _means_and_noise(first: np.ndarray, second: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """With one draw of the noise in their difference."""
    noise = (first[0] - first[1] + second[0] - second[1]) / 2
    return [_smooth(halves.mean(axis=0), _BLUR) for halves in (first, second)], _smooth(noise, _BLUR)


class _Pair:
    def __init__(self, a: np.ndarray, b: np.ndarray) -> None:
        self.a, self.b, self.difference = a, b, b - a
        self.change = _smooth(self.difference**2)
        self.points = (np.indices(a.shape)[::-1].reshape(3, -1).T - len(a) // 2).astype(np.float32)

    def moved(self, volume: np.ndarray, move: np.ndarray) -> np.ndarray:
        """`volume(move · x)`."""
        return pull_back([volume], move[None], self.points)[0, 0].reshape(volume.shape)

    def second_in_first_frame(self) -> np.ndarray:
        """At the first's scale too. A refinement aligns whole molecules, and not their still parts."""
        still = (self.a > 0.1 * self.a.max()) / (1 + (self.change / (_CHANGED * self.change.max())) ** 2)
        b = self.moved(self.b, self._registered(self.a, self.b, np.eye(4), still, 6))
        return b * np.float32((still * self.a**2).sum() / (still * self.a * b).sum())

    def search(self, part: np.ndarray) -> list[np.ndarray]:
        """The moves that best lay a part of the first map on what takes its place, over all rotations."""
        size, most = len(part) // 2, 180 // _TURN_STEP_DEG
        turns = (np.indices([2 * most + 1] * 3).reshape(3, -1).T - most) * _TURN_STEP_DEG
        rotations = Rotation.from_rotvec(
            turns[np.linalg.norm(turns, axis=1) <= 180], degrees=True
        ).as_matrix()
        kept = np.flatnonzero(part > 0.1 * part.max())
        values, centre = part.ravel()[kept], np.average(self.points[kept], 0, part.ravel()[kept])
        coarse = _smooth(self.difference + part, 1)[: 2 * size : 2, : 2 * size : 2, : 2 * size : 2]
        target, scores, moves = scipy.fft.rfftn(coarse), [], np.tile(np.eye(4), (len(rotations), 1, 1))
        for rotation, move in zip(rotations, moves):
            cells = np.rint((self.points[kept] - centre) @ rotation.T / 2).astype(int).T[::-1]
            places = np.ravel_multi_index(tuple(cells), coarse.shape, mode="wrap")
            turned = np.bincount(places, values, size**3).astype(np.float32).reshape(coarse.shape)
            overlaps = scipy.fft.irfftn(target * scipy.fft.rfftn(turned).conj(), coarse.shape)
            peak = np.array(np.unravel_index(overlaps.argmax(), coarse.shape))[::-1]
            move[:3, :3], move[:3, 3] = rotation, 2 * peak - len(part) // 2 - rotation @ centre
            scores.append(overlaps.max())
        chosen: list[np.ndarray] = []
        for move in moves[np.argsort(scores)[::-1]]:
            if len(chosen) < _STARTS and all(_far_apart(move, other) for other in chosen):
                chosen.append(move)
        return chosen

    def fitted(
        self, move: np.ndarray, mask: np.ndarray, cell: np.ndarray, rounds: int
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The move and the mask in turn. With them, the power of the difference that they explain."""
        a, near, dense = self.a, _smooth(cell) > 0.1, self.a.clip(0) ** 2
        around = _smooth(dense, 1) + 1e-4 * dense.max()
        for _ in range(rounds):
            part = mask * a
            move = self._registered(part, self.difference + part, move, _smooth(mask * (a > 0)) > 0.1, 3)
            left = self.left(move, mask)
            wanted = _smooth(mask * dense + a.clip(0) * (self.moved(left, move) - left), 1) / around
            # A place moves or stays. Any move could explain the difference if fractions of places might.
            mask = (0.5 + _HARDNESS * (wanted - 0.5)).clip(0, 1) * near
        moved = self.moved(mask * a, np.linalg.inv(move))
        lost = max(0, ((mask * a) ** 2).sum() * _KEPT_POWER - (moved**2).sum())  # beyond the box
        return move, mask, float((self.difference**2).sum() - (self.left(move, mask) ** 2).sum() - lost)

    def left(self, move: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """Of the difference."""
        return self.difference + mask * self.a - self.moved(mask * self.a, np.linalg.inv(move))

    def _registered(
        self, a: np.ndarray, b: np.ndarray, move: np.ndarray, weights: np.ndarray, steps: int
    ) -> np.ndarray:
        """Gauss–Newton steps on `Σ weight (b(move · x) − a(x))²`."""
        if not len(kept := np.flatnonzero(weights > 0.02 * weights.max())):
            return move
        points, own = self.points[kept], weights.ravel()[kept].astype(float)
        target = pull_back([a], np.eye(4)[None], points)[0]
        for _ in range(steps):
            found = pull_back([b], move[None], points)[0]
            step = registration_steps(found[:1] - target[0], (found[1:] + target[1:]) / 2, points, own)
            move = move @ follow_twists(step[0])
        return move
