"""Rotations as matrices."""

from __future__ import annotations

import numpy as np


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


def rotation_vectors(turns: np.ndarray) -> np.ndarray:
    """The reverse of `rotation_matrices`, with angles up to π."""
    from scipy.spatial.transform import Rotation

    return Rotation.from_matrix(turns).as_rotvec()
