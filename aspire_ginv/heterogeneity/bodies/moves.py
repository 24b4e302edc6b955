"""Rigid moves as `(..., 4, 4)` matrices on (x, y, z, 1), in voxels from the centre of a box.

A twist is six numbers `(ω, v)`: the velocity `ω × x + v`, in radians and voxels.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial.transform import Rotation

_CROSS = np.cross(np.eye(3), np.eye(3)[:, None]).reshape(3, 9)  # takes ω to the matrix of ω ×


def follow_twists(twists: np.ndarray) -> np.ndarray:
    """The moves `exp(twist)` that `(..., 6)` twists make in unit time."""
    flat = twists.reshape(-1, 6)
    moves = np.tile(np.eye(4), (len(flat), 1, 1))
    means, cross = _mean_rotations(flat[:, :3]), (flat[:, :3] @ _CROSS).reshape(-1, 3, 3)
    moves[:, :3, :3] += cross @ means
    moves[:, :3, 3:] = means @ flat[:, 3:, None]
    return moves.reshape(*twists.shape[:-1], 4, 4)


def twists_of(moves: np.ndarray) -> np.ndarray:
    """`(n, 6)` the inverse of `follow_twists`, by the shorter way round."""
    turns = Rotation.from_matrix(moves[:, :3, :3]).as_rotvec()
    return np.hstack([turns, np.linalg.solve(_mean_rotations(turns), moves[:, :3, 3:])[:, :, 0]])


def twist_path(moves: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """`(k, 6)` twists of successive moves from their mean. Steps are added up, so a half turn is no limit."""
    steps = twists_of(moves[1:] @ np.linalg.inv(moves[:-1]))
    path = np.vstack([np.zeros(6), np.cumsum(steps, axis=0)])
    return path - shares @ path


def level_twist(twist: np.ndarray) -> np.ndarray:
    """The turn about the same axis, with no slide along it."""
    turn, slide = twist[:3], twist[3:]
    return np.r_[turn, slide - turn * (turn @ slide) / (turn @ turn)]


def as_moves(rotations: np.ndarray) -> np.ndarray:
    """`(n, 3, 3)` rotations about the centre."""
    moves = np.tile(np.eye(4), (len(rotations), 1, 1))
    moves[:, :3, :3] = rotations
    return moves


def displacement_metric(points: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """`(6, 6)` M, for which `ξᵀ M ξ` is the mean of `|ω × x + v|²` over `(n, 3)` points."""
    flows = np.concatenate([np.cross(np.eye(3), points[:, None]), np.tile(np.eye(3), (len(points), 1, 1))], 1)
    return np.tensordot(flows * (masses / masses.sum())[:, None, None], flows, ((0, 2), (0, 2)))


def _mean_rotations(turns: np.ndarray) -> np.ndarray:
    """`∫₀¹ exp(s ω×) ds`."""
    angles = np.linalg.norm(turns, axis=1)[:, None, None].clip(1e-4)
    cross = (turns @ _CROSS).reshape(-1, 3, 3)
    first, second = (1 - np.cos(angles)) / angles**2, (angles - np.sin(angles)) / angles**3
    return np.eye(3) + first * cross + second * (cross @ cross)
