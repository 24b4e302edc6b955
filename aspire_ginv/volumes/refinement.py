"""Move each particle's pose by the turns and shifts that the model finds in it."""

from __future__ import annotations

import numpy as np

from .columns import MEAN, SHIFTS, TURNS
from .lattice import Lattice
from .sections import Sections


def rotation_matrices(vectors_rad: np.ndarray) -> np.ndarray:
    """`(n, 3)` rotation vectors to `(n, 3, 3)` matrices."""
    angles = np.linalg.norm(vectors_rad, axis=1)[:, None, None] / np.pi
    cross = np.cross(np.eye(3), vectors_rad[:, None, :])
    return np.eye(3) + np.sinc(angles) * cross + np.sinc(angles / 2) ** 2 / 2 * (cross @ cross)


def random_rotations(rng: np.random.Generator, n: int) -> np.ndarray:
    """`(n, 3, 3)` uniform rotations."""
    quaternions = rng.standard_normal((n, 4))
    sines = np.linalg.norm(quaternions[:, 1:], axis=1, keepdims=True)
    return rotation_matrices(quaternions[:, 1:] / sines * 2 * np.arctan2(sines, quaternions[:, :1]))


def refine_poses(
    lattice: Lattice, sections: Sections, amounts: np.ndarray, centres: np.ndarray
) -> np.ndarray:
    """One Gauss–Newton step, in place. Returns the `(n, 2)` voxels by which the images were moved.

    The prior's `(n, c)` centres move the other way, so that it still holds each pose to where it began.
    """
    contrast = np.maximum(amounts[:, [MEAN]], 0.5)
    turns, shifts = amounts[:, TURNS] / contrast, amounts[:, SHIFTS] / contrast
    moves = -(sections.poses @ shifts[:, :, None])[:, :2, 0]
    sections.values *= lattice.ramps(moves)
    sections.poses[:] = sections.poses @ rotation_matrices(turns)
    centres[:, TURNS] -= turns
    centres[:, SHIFTS] -= shifts
    return moves
