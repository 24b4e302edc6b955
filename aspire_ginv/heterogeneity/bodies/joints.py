"""From the moves of a part in each map to its joints, and to a first guess of each particle's amplitudes."""

from __future__ import annotations

import numpy as np

from ...runtime.linalg import root
from .latents import CLOSED
from .moves import displacement_metric, level_twist, twist_path
from .outline import Voxels
from .segmentation import Partition
from .series import Series
from .skeleton import Joint

# A second joint needs this share of the first's spread, and this many voxels. Noise gives a tenth of either.
_SECOND_SHARE, _SECOND_VOXELS = 0.25, 0.2
_OVERSHOOT, _ROOM = 1.4, 1.5  # a factor, and voxels: particles lie beyond the mean of the last stretch
_FARTHEST_AXIS = 2.0  # boxes. A rotation about an axis further off is a translation.
_WHOLE_WAY = 0.7  # of its range: a closed position whose ends lie so far apart has turned, and not wobbled


def fit_joints(
    split: Partition, moving: list[int], series: list[Series], voxels: Voxels, values: dict[str, np.ndarray]
) -> tuple[list[Joint], np.ndarray]:
    """A body's joints are the principal components of its twists against the first body, over all maps.

    `values` are each latent's, for all particles, and the guesses are `(n, slots)`.
    """
    joints, guesses, size = [], [], len(voxels.inside)
    for body in moving:
        paths = [
            twist_path(np.linalg.inv(moves[0]) @ moves[body], one.shares)
            for moves, one in zip(split.moves, series)
        ]
        metric = root(displacement_metric(voxels.points, split.regions[body] * voxels.masses))
        weighted = np.vstack([path * np.sqrt(one.shares)[:, None] for path, one in zip(paths, series)])
        _, spreads, directions = np.linalg.svd(weighted @ metric)
        for direction in directions[: 1 + (spreads[1] > max(_SECOND_SHARE * spreads[0], _SECOND_VOXELS))]:
            ways = [path @ metric @ direction for path in paths]
            chief = int(np.argmax([one.shares @ way**2 for one, way in zip(series, ways)]))
            one, sign = series[chief], 1 if ways[chief][-1] > ways[chief][0] else -1
            way, twist = sign * ways[chief], sign * np.linalg.solve(metric.T, direction)
            drift = (one.shares * way) @ twist_path(split.moves[chief][0], one.shares) / (one.shares @ way**2)
            reach = _OVERSHOOT * float(np.linalg.norm([np.abs(way).max() for way in ways])) + _ROOM
            joint = _shaped(Joint(body, twist, drift, reach, False), one, way, size)
            count = len(split.copies[body])
            joints.append(joint if count == 1 else joint._replace(drift=np.zeros(6)))
            guess = np.interp(values[one.latent.name], one.centres, way)
            guesses += [guess, *[guess * one.symmetric] * (count - 1)]
    return joints, np.array(guesses).T


def _shaped(joint: Joint, series: Series, way: np.ndarray, size: int) -> Joint:
    """Make it a pure translation, or a full rotation, if that is what it is."""
    turn, slide = joint.twist[:3], joint.twist[3:]
    rate = float(np.linalg.norm(turn))
    if rate * _FARTHEST_AXIS * size < 1:
        return joint._replace(twist=np.r_[0, 0, 0, slide])
    folds, travelled = 1, (way[-1] - way[0]) * len(way) / (len(way) - 1)
    if series.latent.kind == CLOSED and travelled > _WHOLE_WAY * np.ptp(way):
        folds = max(1, round(2 * np.pi / (rate * travelled)))  # a rotor that looks the same sooner
    elif joint.reach * rate < np.pi:
        return joint
    return Joint(joint.body, level_twist(joint.twist), np.zeros(6), np.pi / (rate * folds), True)
